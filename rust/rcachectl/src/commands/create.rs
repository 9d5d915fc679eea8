// SPDX-License-Identifier: GPL-2.0

//! `rcachectl create`

use std::path::PathBuf;

use anyhow::Result;

use crate::block::Block;
use crate::cache::Cache;
use crate::config::{save, Config, ConfigPath};
use crate::endpoint::MaybeEndpoint;
use crate::error::{fail, warn};
use crate::fabric::client::Credentials;
use crate::settings::{Setting, Value, MODES, POLICIES, PREFETCHERS, RESERVATIONS};
use crate::size::{human, Size, PAGE};
use crate::spec::{parse_pool, CacheSpec, Recover};
use crate::spelling::OneOf;
use crate::tag::Tag;

/// Put a cache in front of a block device
///
/// The device may hold data already; nothing is written on it. From then on use /dev/rcacheN in
/// its place. The module is loaded if need be.
#[derive(clap::Args)]
#[command(after_help = "Example: rcachectl create /dev/sdb --size 25% --mode writeback --save")]
pub struct Args {
    /// Add the cache to the configuration file, so that it comes back at boot
    #[arg(long)]
    save: bool,
    #[command(flatten)]
    config: ConfigPath,
    /// Replay the mirror's log first; with =force, even if it is damaged or may not match the disk,
    /// which can lose data
    #[arg(long, requires = "mirror", value_name = "force", value_parser = ["force"])]
    #[arg(num_args = 0..=1, require_equals = true, hide_possible_values = true)]
    recover: Option<Option<String>>,
    /// Whether a mirrored cache fences its partner by persistent reservations [default: auto]
    #[arg(long, requires = "mirror", value_parser = OneOf(RESERVATIONS))]
    reservations: Option<&'static str>,
    #[command(flatten)]
    cache: CacheArgs,
}

/// What `create` and `takeover` have in common.
#[derive(clap::Args)]
pub struct CacheArgs {
    /// The block device to cache: its path, or UUID=, LABEL=, PARTUUID= or PARTLABEL=
    device: PathBuf,
    /// RAM for cached data: bytes (2G) or a share of this machine's (25%)
    #[arg(short, long, required_unless_present = "pool", display_order = 0)]
    size: Option<Size>,
    /// How writes are cached; wt, wb, wa and pt for short [default: writethrough]
    #[arg(short, long, value_parser = OneOf(MODES), display_order = 0)]
    mode: Option<&'static str>,
    /// What is kept [default: adaptive]
    #[arg(long, value_parser = OneOf(POLICIES))]
    policy: Option<&'static str>,
    /// What is read ahead [default: both]
    #[arg(long, value_parser = OneOf(PREFETCHERS))]
    prefetch: Option<&'static str>,
    /// The N of rcacheN [default: the lowest free one]
    #[arg(long, value_name = "N")]
    id: Option<u32>,
    /// Share RAM with the other caches of this name; the first one gives the size
    #[arg(long, value_name = "NAME", value_parser = parse_pool)]
    pool: Option<String>,
    /// Log dirty data to a device, or to a server given as [rdma://]HOST[:PORT]
    #[arg(long, value_name = "DEVICE|ADDRESS")]
    mirror: Option<MaybeEndpoint>,
    /// Any setting of rcachectl set; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    settings: Vec<Setting>,
    #[command(flatten)]
    credentials: Credentials,
}

impl CacheArgs {
    pub fn into_spec(self) -> Result<CacheSpec> {
        let mut settings = self.settings;
        settings.extend(self.size.map(|size| Setting {
            key: "size",
            value: Value::Size(size),
        }));
        for (key, word) in [
            ("mode", self.mode),
            ("policy", self.policy),
            ("prefetch", self.prefetch),
        ] {
            settings.extend(word.map(|word| Setting::new(key, word)).transpose()?);
        }
        Setting::sort(&mut settings);
        if let Some(pair) = settings.windows(2).find(|pair| pair[0].key == pair[1].key) {
            fail!("{} is given twice", pair[0].key; "keep one of them");
        }
        Ok(CacheSpec {
            backing: resolve(self.device)?,
            id: self.id,
            pool: self.pool,
            settings,
            mirror: self.mirror.and_then(|mirror| mirror.0),
            persistent_tiers: Vec::new(),
            trusts_tiers: false,
            reservations: None,
            credentials: self.credentials,
        })
    }
}

impl Args {
    pub fn run(self) -> Result<()> {
        let mut spec = self.cache.into_spec()?;
        spec.reservations = self.reservations;
        if spec.mirror.is_none() && self.recover.is_some() {
            fail!("--recover needs a mirror"; "give the log's device or address as --mirror");
        }
        let config = self
            .save
            .then(|| prepare_to_save(&self.config, &mut spec))
            .transpose()?;
        refuse_to_skip_log(&spec)?;
        let cache = spec.create(match self.recover {
            None => Recover::Refuse,
            Some(None) => Recover::Replay,
            Some(Some(_)) => Recover::Force,
        })?;

        let finish = || {
            spec.tunables().try_for_each(|setting| cache.set(setting))?;
            config
                .iter()
                .try_for_each(|config| remember(config, &cache, spec.clone()))
        };
        if let Err(error) = finish() {
            super::remove::remove(&cache, false).unwrap_or_else(warn);
            return Err(error);
        }
        announce(&cache)?;
        if let Some(config) = config {
            println!("Saved in {}.", config.path.display());
            if let Some(device) = spec.network_device() {
                println!(
                    "{} needs the network, so give the mounts _netdev.",
                    device.display()
                );
            }
            super::start::hand_to_systemd(&config, &cache).unwrap_or_else(warn);
            Config::load(&config.path)?.warn_of_older_initramfs();
        }
        Ok(())
    }
}

/// The node of a device that is given by a tag. Any other path stays as it is.
fn resolve(device: PathBuf) -> Result<PathBuf> {
    let Some(tag) = device.to_str().and_then(Tag::parse) else {
        return Ok(device);
    };
    let block = tag.find()?;
    // A cache takes over its disk's tags. Only a path asks for one cache on top of another.
    if let Some(cache) = Cache::named(&block.disk().name()) {
        fail!("{tag} is already cached by {cache}"; "use {block}, or change it with rcachectl set");
    }
    Ok(block.node())
}

/// A disk that is configured with a mirror may have its newest data there.
fn refuse_to_skip_log(spec: &CacheSpec) -> Result<()> {
    let config = Config::installed();
    let Some(claim) = config.claim_on(&Block::open(&spec.backing)?) else {
        return Ok(());
    };
    let name = &claim.table;
    match config
        .cache(name)
        .and_then(|entry| entry.spec.mirror.as_ref())
    {
        Some(log) if spec.mirror.is_none() => {
            fail!("{} says that this disk's newest data may be in {log}", config.path.display();
                "replay that with: rcachectl start {name}")
        }
        _ => Ok(()),
    }
}

/// Finds whatever would stop the cache from being saved, before anything is made.
fn prepare_to_save(path: &ConfigPath, spec: &mut CacheSpec) -> Result<Config> {
    if spec.has_remote_mirror() {
        fail!("a cache that is mirrored to a server must not take a shared disk at boot";
            "leave out --save, and write its table with auto = false");
    }
    let config = Config::load_or_empty(&path.path)?;
    config.check(None)?;
    *spec = save::with_stable_paths(spec)?;
    let backing = Block::open(&spec.backing)?;
    let name = |id| format!("rcache{id}");
    let claim = config.claim_on(&backing).or_else(|| {
        config
            .claims
            .iter()
            .find(|claim| Some(&claim.table) == spec.id.map(name).as_ref())
    });
    if let Some(claim) = claim {
        fail!("{} already has [{}] for {}", config.path.display(), claim.table, claim.backing.display();
            "edit that table, then run: rcachectl start {}", claim.table);
    }
    let is_free = |id: &u32| {
        let name = name(*id);
        Cache::named(&name).is_none() && config.claims.iter().all(|claim| claim.table != name)
    };
    spec.id = spec.id.or_else(|| (0..).find(is_free));
    Ok(config)
}

fn remember(config: &Config, cache: &Cache, mut spec: CacheSpec) -> Result<()> {
    // At boot any member of a pool may be the first, so each is saved with the pool's size.
    let size = cache.number("size")?;
    let given = match spec.setting("size").map(|setting| setting.value) {
        Some(Value::Size(given)) => given.bytes()?,
        _ => 0,
    };
    if given / PAGE != size / PAGE {
        spec.settings.retain(|setting| setting.key != "size");
        spec.settings
            .insert(0, Setting::new("size", &size.to_string())?);
    }
    save::append(config, &cache.to_string(), &spec)
}

pub fn announce(cache: &Cache) -> Result<()> {
    let (backing, size, mode) = (
        cache.read("backing")?,
        cache.number("size")?,
        cache.read("mode")?,
    );
    println!(
        "{} caches {backing} in {} of RAM, {mode}.",
        cache.block,
        human(size)
    );
    Ok(())
}
