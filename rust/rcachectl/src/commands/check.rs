// SPDX-License-Identifier: GPL-2.0

//! `rcachectl check`

use std::path::Path;

use anyhow::{bail, Result};
use serde::Serialize;

use crate::base::error::{fail, has_errno, warn};
use crate::base::{host, output};
use crate::cache::backing;
use crate::cache::settings::Setting;
use crate::config::review::Review;
use crate::config::{Config, ConfigPath, ConfiguredDisk, Entry, Item};
use crate::setup::endpoint::Endpoint;
use crate::setup::protection;
use crate::system::block::Block;
use crate::system::kernels::Kernel;
use crate::system::{module, tag};

/// Check the configuration file and the module, and list what the file sets up
///
/// A kernel of this machine that lacks the module gets a warning, which says what to install.
#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigPath,
    /// Check only the module: load it, and list for each kernel whether it can be built
    #[arg(long, conflicts_with = "path")]
    module: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Treat problems that keep nothing from starting as warnings, and not as errors
    #[arg(long)]
    lenient: bool,
}

#[derive(Serialize)]
struct Summary<'a> {
    name: &'a str,
    auto: bool,
    /// The backing device, or an export's address.
    source: String,
    /// The table's settings, each as `key=value`.
    settings: Vec<String>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        if self.module {
            return check_module(self.json);
        }
        let config = Config::load(&self.config.path)?;
        config.check(None)?;
        let mut review = Review::of(&config);
        match self.lenient {
            true => review.warnings.append(&mut review.ignored),
            false => review.errors.append(&mut review.ignored),
        }
        for problem in &review.warnings {
            warn(config.describe(problem));
        }
        config.refuse(&review.errors)?;
        config.disks.iter().try_for_each(check_disk)?;
        match config.disks.iter().try_for_each(check_boot_loader) {
            Err(error) if self.lenient => warn(error),
            result => result?,
        }
        config.entries.iter().for_each(check_mirror);
        config.entries.iter().for_each(check_network);
        config.warn_of_older_initramfs();
        for kernel in Kernel::all().iter().filter(|kernel| !kernel.has_module) {
            warn(kernel.advice());
        }
        let summaries: Vec<_> = config.entries.iter().map(summarize).collect();
        if self.json {
            return output::json(&summaries);
        }
        if summaries.is_empty() {
            eprintln!("{} sets up nothing.", config.path.display());
            return Ok(());
        }
        let rows = summaries.iter().map(
            |Summary {
                 name,
                 auto,
                 source,
                 settings,
             }| {
                let start = if *auto { "boot" } else { "manual" };
                format!("{name}\t{start}\t{source}\t{}", settings.join(" "))
            },
        );
        output::table(
            ["NAME\tSTART\tSOURCE\tSETTINGS".into()]
                .into_iter()
                .chain(rows),
        )
    }
}

/// Lists the kernels and whether each has the module. Fails unless the module can be loaded into
/// the running kernel.
fn check_module(json: bool) -> Result<()> {
    #[derive(Serialize)]
    struct Row<'a> {
        #[serde(flatten)]
        kernel: &'a Kernel,
        obstacles: Vec<String>,
    }

    let kernels = Kernel::all();
    let rows = kernels.iter().map(|kernel| Row {
        kernel,
        obstacles: kernel.obstacles(),
    });
    if json {
        output::json(&Vec::from_iter(rows))?;
    } else {
        let lines = rows.map(|Row { kernel, obstacles }| {
            let running = if kernel.running { " (running)" } else { "" };
            let module = if kernel.has_module { "yes" } else { "missing" };
            let build = match obstacles.is_empty() {
                true => "possible".into(),
                false => obstacles.join("\n\t\t"),
            };
            format!("{}{running}\t{module}\t{build}", kernel.release)
        });
        output::table(["KERNEL\tMODULE\tBUILD".into()].into_iter().chain(lines))?;
    }
    match kernels.iter().find(|it| it.running && !it.has_module) {
        Some(kernel) => bail!(kernel.advice()),
        None => module::load(),
    }
}

fn check_disk(configured: &ConfiguredDisk) -> Result<()> {
    let (table, path) = (&configured.table, configured.backing.as_path());
    let name = path.display();
    let backing = match backing::open(path) {
        Ok(backing) => backing,
        Err(error) if has_errno(&error, tag::AMBIGUOUS) => bail!("[{table}]: {error}"),
        Err(error) => {
            warn(match tag::data_link(path) {
                Some(_) => format!("[{table}]: {error}"),
                None => format!("[{table}]: {name} is not here now"),
            });
            return Ok(());
        }
    };
    if !configured.root && backing.holds_root() {
        fail!("[{table}]: {name} holds the root file system, which is mounted before that cache starts";
            "add root = true, or name a partition that does not hold it");
    }
    if tag::data_link(path).is_some() && Block::open(path).is_err() {
        warn(format!(
            "[{table}]: its unit waits for {name}; make that with: udevadm trigger --settle {backing}"
        ));
    }
    check_name(table, path);
    Ok(())
}

/// Fails if the configured disk holds `/boot` and `grub-install` cannot handle its cache. The next
/// `grub-install` would then leave a machine that does not boot.
fn check_boot_loader(configured: &ConfiguredDisk) -> Result<()> {
    let has_grub = ["/boot/grub", "/boot/grub2"].map(|path| host::path(path).exists());
    let disk = backing::open(&configured.backing).ok();
    let Some(disk) = disk.filter(|it| has_grub.contains(&true) && it.holds("/boot")) else {
        return Ok(());
    };
    let cause = if protection::is_encrypted(&disk) {
        "GRUB cannot be told to open an encrypted device below a cache"
    } else if !host::path("/usr/sbin/grub-install.distrib").exists() {
        "this machine's grub-install is not the one of rcache-tools, and cannot see through a cache"
    } else {
        return Ok(());
    };
    fail!("[{}]: {disk} holds /boot, but {cause}", configured.table; "cache only partitions that do not hold /boot")
}

/// Warns if `path` is a kernel name such as `/dev/sdb` and a stable link exists. Kernel names
/// depend on the order in which devices are found, which can change at each boot.
fn check_name(table: &str, path: &Path) {
    let block = Block::open(path).ok().filter(|block| path == block.node());
    if let Some(stable) = block.and_then(|block| block.stable_path()) {
        warn(format!(
            "[{table}]: {} may be another disk after a reboot; use {}",
            path.display(),
            stable.display()
        ));
    }
}

fn check_mirror(entry: &Entry) {
    if let Item::Cache(cache) = &entry.item {
        if let Some(Endpoint::Device(path)) = &cache.spec.mirror {
            check_name(&entry.name, path);
        }
    }
}

/// Warns if a cache's device needs the network but its table lacks `network = true`. Without that
/// key, a shutdown may disconnect the device before the cache has written back its dirty data.
fn check_network(entry: &Entry) {
    let Item::Cache(cache) = &entry.item else {
        return;
    };
    if let Some(device) = cache.spec.network_device().filter(|_| !cache.network) {
        warn(format!(
            "[{}]: {} needs the network; add network = true, or a shutdown may disconnect it \
            before the dirty data is written, and lose that",
            entry.name,
            device.display()
        ));
    }
}

fn summarize(entry: &Entry) -> Summary<'_> {
    let mut settings = Vec::new();
    let source = match &entry.item {
        Item::Cache(cache) => {
            let spec = &cache.spec;
            settings.extend(spec.pool.iter().map(|pool| format!("pool={pool}")));
            settings.extend(spec.settings.iter().map(Setting::to_string));
            settings.extend(spec.mirror.iter().map(|mirror| format!("mirror={mirror}")));
            settings.extend(cache.tiers.iter().map(|tier| format!("tier={tier}")));
            settings.extend(cache.persistent.then(|| "persistent".into()));
            spec.backing.display().to_string()
        }
        Item::Export(export) => {
            settings.extend(export.size.iter().map(|size| format!("size={size}")));
            settings.extend(export.allow.iter().map(|nqn| format!("allow={nqn}")));
            settings.extend(export.allow_any_host.then(|| "allow=any".into()));
            export.listen.to_string()
        }
    };
    Summary {
        name: &entry.name,
        auto: entry.auto,
        source,
        settings,
    }
}
