// SPDX-License-Identifier: GPL-2.0

//! Parses the TOML of the configuration file into entries, and records the line number of every
//! mistake.

use std::path::PathBuf;

use anyhow::{bail, ensure, Result};
use toml::de::{DeString, DeTable, DeValue};
use toml::Spanned;

use super::{CacheEntry, Config, ConfiguredDisk, Entry, Item, Problem, VERSION};
use crate::base::encoding::HAS_NUL;
use crate::base::error::suggestion;
use crate::base::spelling::{choose, means_off};
use crate::cache::parse_id;
use crate::cache::settings::{self, normalize_key, Setting, RESERVATIONS};
use crate::fabric::client::Credentials;
use crate::fabric::export::{parse_host_nqn, ExportSpec};
use crate::setup::endpoint::{Endpoint, MaybeEndpoint};
use crate::setup::spec::{parse_pool, CacheSpec};
use crate::setup::tier_device::TierDevice;
use crate::system::block::{names_contents, Block};
use crate::system::tag;

type Key<'a> = Spanned<DeString<'a>>;

pub fn parse(text: &str) -> Config {
    let (document, errors) = DeTable::parse_recoverable(text);
    let mut parser = Parser {
        text,
        config: Config::default(),
    };
    // Report only the first syntax error, because later errors mostly follow from it.
    if let Some(at) = text.find('\0') {
        parser.report(at, None, HAS_NUL.into());
    } else if let Some(error) = errors
        .iter()
        .min_by_key(|error| error.span().map(|span| span.start))
    {
        let at = error.span().map_or(0, |span| span.start);
        let line = text
            .lines()
            .nth(parser.line(at) - 1)
            .unwrap_or_default()
            .trim();
        // A no-break space, as pasted from a web page, is invisible in the quoted line.
        let note = match line.contains('\u{a0}') {
            true => " (this line has a no-break space)",
            false => "",
        };
        parser.report(at, None, format!("{}: {line}{note}", error.message()));
    }
    for (key, value) in in_order(document.get_ref()) {
        parser.top_level(key, value);
    }
    let mut config = parser.config;
    if !errors.is_empty() {
        config.problems.truncate(1);
    }
    config.problems.sort_by_key(|problem| problem.line);
    let problems = &config.problems;
    config.entries.retain(|entry| {
        problems
            .iter()
            .all(|problem| problem.table.as_ref().is_some_and(|t| *t != entry.name))
    });
    config
}

fn in_order<'a>(table: &'a DeTable<'a>) -> Vec<(&'a Key<'a>, &'a DeValue<'a>)> {
    let mut pairs: Vec<_> = table
        .iter()
        .map(|(key, value)| (key, value.get_ref()))
        .collect();
    pairs.sort_by_key(|(key, _)| key.span().start);
    pairs
}

struct Parser<'a> {
    text: &'a str,
    config: Config,
}

impl Parser<'_> {
    fn line(&self, at: usize) -> usize {
        self.text
            .bytes()
            .take(at)
            .filter(|&byte| byte == b'\n')
            .count()
            + 1
    }

    fn report(&mut self, at: usize, table: Option<&str>, message: String) {
        let (line, table) = (self.line(at), table.map(str::to_owned));
        self.config.problems.push(Problem {
            line,
            table,
            message,
        });
    }

    fn top_level(&mut self, key: &Key, value: &DeValue) {
        let (name, at) = (normalize_key(key.get_ref()), key.span().start);
        self.record_disk(&name, at, value);
        match (name.as_str(), value, parse_id(&name)) {
            ("version", ..) => match scalar(value) {
                Ok(version) if version == VERSION.to_string() => {}
                _ => self.report(
                    at,
                    None,
                    format!("this rcachectl reads only version {VERSION}"),
                ),
            },
            ("export", DeValue::Table(exports), _) => {
                for (key, value) in in_order(exports) {
                    self.export(key, value);
                }
            }
            (_, DeValue::Table(table), Some(id)) => self.cache(&name, at, id, table),
            (_, DeValue::Table(_) | DeValue::Array(_), _) => {
                let message = format!("unknown table \"{name}\"; write [rcache0] or [export.NAME]");
                self.report(at, Some(&name), message);
            }
            _ => {
                let message =
                    format!("unknown key \"{name}\" before the first table, such as [rcache0]");
                self.report(at, Some(&name), message);
            }
        }
    }

    fn record_disk(&mut self, table: &str, at: usize, value: &DeValue) {
        let mut pairs = value.as_table().into_iter().flatten();
        let Some(backing) = pairs.find_map(|(key, value)| {
            value
                .get_ref()
                .as_str()
                .filter(|_| normalize_key(key.get_ref()) == "backing")
        }) else {
            return;
        };
        let backing = tag::backing_path(backing);
        let root = value.as_table().into_iter().flatten().any(|(key, value)| {
            normalize_key(key.get_ref()) == "root" && boolean(value.get_ref()).unwrap_or(true)
        });
        if let Some(other) = self
            .config
            .disks
            .iter()
            .find(|configured| configured.backing == backing)
        {
            let message = format!("[{}] has the same backing device", other.table);
            self.report(at, Some(table), message);
        } else if !names_contents(&backing) {
            self.config.disks.push(ConfiguredDisk {
                table: table.to_owned(),
                backing,
                root,
            });
        }
    }

    /// Parses one table, by calling `read` with its fields. Adds the resulting entry and any
    /// mistakes to the configuration.
    fn table(
        &mut self,
        name: &str,
        at: usize,
        table: &DeTable,
        read: impl FnOnce(&mut Fields) -> Option<Item>,
    ) {
        let mut fields = Fields {
            at,
            unread: in_order(table),
            known: Vec::new(),
            found: Vec::new(),
            problems: Vec::new(),
        };
        if self.config.entries.iter().any(|entry| entry.name == name) {
            fields
                .problems
                .push((at, format!("[{name}] appears twice")));
        }
        let auto = fields.get("auto", boolean).unwrap_or(true);
        let item = read(&mut fields);
        let found = fields.found.iter();
        let key_lines = found.map(|(key, at)| (*key, self.line(*at))).collect();
        let line = self.line(at);
        for (at, message) in fields.finish() {
            self.report(at, Some(name), message);
        }
        self.config.entries.extend(item.map(|item| Entry {
            name: name.to_owned(),
            auto,
            item,
            line,
            key_lines,
        }));
    }

    fn cache(&mut self, name: &str, at: usize, id: u32, table: &DeTable) {
        let says_auto = table
            .keys()
            .any(|key| normalize_key(key.get_ref()) == "auto");
        self.table(name, at, table, |fields| {
            fields.require(&["backing"]);
            fields.require(&["size", "pool"]);
            let backing = fields.text("backing", backing_path);
            let settings = settings::keys()
                .into_iter()
                .filter_map(|key| fields.get(key, |value| Setting::new(key, &scalar(value)?)));
            let settings = settings.collect();
            let tiers = Vec::from_iter(fields.list("tiers", tier_device).into_iter().flatten());
            let persistent = fields.get("persistent", boolean).unwrap_or(false);
            let devices = tiers
                .iter()
                .filter_map(|tier_device| match tier_device.endpoint()? {
                    Endpoint::Device(path) if persistent => Some(path.clone()),
                    _ => None,
                });
            let spec = CacheSpec {
                settings,
                persistent_tiers: devices.collect(),
                trusts_tiers: fields.get("check_tiers", boolean) == Some(false),
                id: Some(id),
                pool: fields.text("pool", parse_pool),
                mirror: fields.text("mirror", endpoint).flatten(),
                reservations: fields.text("reservations", |text| choose(text, RESERVATIONS)),
                credentials: fields.credentials(),
                backing: backing.unwrap_or_default(),
            };
            // Running mkfs on the cache changes the UUID and the label. udev would then no longer
            // recognise and hide the disk, which could be mounted without the writes in its log.
            if spec.mirror.is_some() && tag::data_link(&spec.backing).is_some() {
                let message = "with a mirror, backing cannot be a UUID or a label, which change \
                    with the data; use a link in /dev/disk/by-id, or PARTUUID=";
                fields.problems.push((at, message.into()));
            }
            // Demand an explicit `auto`. Such a cache may be on a shared disk, and starting it at
            // boot would take the disk from the other node.
            if spec.has_remote_mirror() && !says_auto {
                let message = "with a mirror on a server, say auto = false, \
                    or auto = true if no other machine can reach the disk";
                fields.problems.push((at, message.into()));
            }
            Some(Item::Cache(CacheEntry {
                tiers,
                persistent,
                warm: fields.get("warm", boolean).unwrap_or(true),
                network: fields.get("network", boolean).unwrap_or(false)
                    || spec.has_remote_mirror(),
                root: fields.get("root", boolean).unwrap_or(false),
                spec,
            }))
        });
    }

    fn export(&mut self, key: &Key, value: &DeValue) {
        let (name, at) = (format!("export.{}", key.get_ref()), key.span().start);
        let is_word = key
            .get_ref()
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-_".contains(c));
        let Some(table) = value.as_table().filter(|_| is_word) else {
            let message = "an export's table is [export.NAME], with letters and digits for NAME";
            return self.report(at, Some(&name), message.into());
        };
        self.table(&name, at, table, |fields| {
            fields.require(&["listen"]);
            fields.require(&["size"]);
            let listen = fields.text("listen", str::parse);
            let size = fields.text("size", str::parse);
            let allow = fields.list("allow", parse_host_nqn);
            let allow_any_host = fields.get("allow_any_host", boolean).unwrap_or(false);
            let credentials = fields.credentials();
            Some(Item::Export(ExportSpec {
                listen: listen?,
                size,
                allow,
                allow_any_host,
                credentials,
            }))
        });
    }
}

/// The keys of one table. Each key is removed from `unread` when it is parsed, and any that remain
/// at the end are reported as unknown.
struct Fields<'a> {
    at: usize,
    unread: Vec<(&'a Key<'a>, &'a DeValue<'a>)>,
    known: Vec<&'static str>,
    /// The keys that have been parsed, each with its byte offset in the file.
    found: Vec<(&'static str, usize)>,
    problems: Vec<(usize, String)>,
}

impl Fields<'_> {
    fn position(&self, name: &str) -> Option<usize> {
        self.unread
            .iter()
            .position(|(key, _)| normalize_key(key.get_ref()) == name)
    }

    fn require(&mut self, any_of: &[&str]) {
        if any_of.iter().all(|name| self.position(name).is_none()) {
            self.problems
                .push((self.at, format!("this table needs {}", any_of.join(" or "))));
        }
    }

    fn get<T>(
        &mut self,
        name: &'static str,
        read: impl FnOnce(&DeValue) -> Result<T>,
    ) -> Option<T> {
        self.known.push(name);
        let (key, value) = self.unread.remove(self.position(name)?);
        self.found.push((name, key.span().start));
        let report = |error| {
            self.problems
                .push((key.span().start, format!("{name}: {error}")))
        };
        read(value).map_err(report).ok()
    }

    fn text<T>(&mut self, name: &'static str, read: impl FnOnce(&str) -> Result<T>) -> Option<T> {
        self.get(name, |value| read(&scalar(value)?))
    }

    /// Parses the key `name` as a list. A single value counts as a list of one, and a missing key
    /// as an empty list.
    fn list<T>(&mut self, name: &'static str, read: impl Fn(&str) -> Result<T>) -> Vec<T> {
        let items = self.get(name, |value| match value.as_array() {
            Some(items) => items
                .iter()
                .map(|item| read(&scalar(item.get_ref())?))
                .collect(),
            None => Ok(vec![read(&scalar(value)?)?]),
        });
        items.unwrap_or_default()
    }

    fn credentials(&mut self) -> Credentials {
        Credentials {
            key_file: self.text("key_file", absolute_path),
            server_key_file: self.text("server_key_file", absolute_path),
            tls: self.get("tls", boolean).unwrap_or(false),
        }
    }

    fn finish(mut self) -> Vec<(usize, String)> {
        for (key, _) in self.unread {
            let name = normalize_key(key.get_ref());
            let message = match self.known.contains(&name.as_str()) {
                true => format!("{name} is given twice"),
                false => format!(
                    "unknown key \"{}\"; {}",
                    key.get_ref(),
                    suggestion(&name, &self.known)
                ),
            };
            self.problems.push((key.span().start, message));
        }
        self.problems
    }
}

/// Returns a TOML string, number or boolean as text. Fails for any other type.
fn scalar(value: &DeValue) -> Result<String> {
    Ok(match value {
        DeValue::String(text) => text.trim().to_owned(),
        DeValue::Integer(n) => i128::from_str_radix(n.as_str(), n.radix())?.to_string(),
        DeValue::Float(number) => number.as_str().to_owned(),
        DeValue::Boolean(truth) => truth.to_string(),
        _ => bail!(
            "one value is expected, and this is of type {}",
            value.type_str()
        ),
    })
}

fn boolean(value: &DeValue) -> Result<bool> {
    Ok(choose(&scalar(value)?, &["true", "false"])? == "true")
}

fn absolute_path(text: &str) -> Result<PathBuf> {
    ensure!(text.starts_with('/'), "\"{text}\" is not an absolute path");
    Ok(text.into())
}

fn backing_path(text: &str) -> Result<PathBuf> {
    let path = tag::backing_path(text);
    if names_contents(&path) {
        let stable = Block::open(&path)
            .ok()
            .and_then(|block| block.stable_path());
        let link = stable.map_or("a link in /dev/disk/by-id".into(), |it| {
            it.display().to_string()
        });
        bail!("{text} will name the cache, which shows the same data; use {link}");
    }
    absolute_path(&path.to_string_lossy())
}

fn tier_device(text: &str) -> Result<Option<TierDevice>> {
    (!means_off(text)).then(|| text.parse()).transpose()
}

fn endpoint(text: &str) -> Result<Option<Endpoint>> {
    text.parse().map(|MaybeEndpoint(endpoint)| endpoint)
}
