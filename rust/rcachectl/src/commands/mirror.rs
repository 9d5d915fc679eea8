// SPDX-License-Identifier: GPL-2.0

//! `rcachectl mirror`

use std::path::Path;

use anyhow::{Context, Result};

use crate::base::error::{fail, warn};
use crate::base::output;
use crate::base::size::human;
use crate::cache::settings::Setting;
use crate::cache::Cache;
use crate::config::Config;
use crate::fabric::address::Address;
use crate::fabric::client::Credentials;
use crate::ops::{export, mirror};
use crate::pair::monitor::{self, Monitor};
use crate::setup::endpoint::Endpoint;
use crate::stored::mirror_log::Log;

/// Log dirty data to a partner's RAM or a local device
#[derive(clap::Subcommand)]
pub enum Command {
    /// Give a running cache a mirror
    ///
    /// The device is overwritten, so its first MiB must be blank or carry a log with nothing to
    /// replay.
    Attach {
        cache: String,
        /// A block device, or a server given as [rdma://]HOST[:PORT]
        #[arg(value_name = "DEVICE|ADDRESS")]
        mirror: Endpoint,
        #[command(flatten)]
        credentials: Credentials,
    },
    /// Keep a pair's cache mirrored to the other node, and fail if it is not
    ///
    /// This attaches the partner's export if need be, and erases a stale log of the same disk
    /// there. It records what takeover --partner needs to know after a crash. While the mirror is
    /// lost it keeps the cache out of writeback. Run it after takeover, and then every few seconds.
    Maintain {
        cache: String,
        /// This node's export
        #[arg(long, value_name = "ADDRESS")]
        own: Address,
        /// The other node's export
        #[arg(long, value_name = "ADDRESS")]
        partner: Address,
        /// The mode to go to whenever the mirror has become active
        #[arg(long, default_value = "writeback")]
        mode: String,
        #[command(flatten)]
        credentials: Credentials,
    },
    /// Write dirty data back, and go on without the mirror
    Detach { cache: String },
    /// Let writes go on although the mirror is lost
    ///
    /// This machine notes that the lost log is stale. By running this you promise that no other
    /// machine will replay that log, which would overwrite newer data.
    Release { cache: String },
    /// Show what a log holds
    ///
    /// Nothing is written. A log that is in use changes while it is read, and may seem damaged.
    Inspect {
        /// A block device, an image of one, or the address of an export of this machine
        #[arg(value_name = "DEVICE|ADDRESS")]
        log: Endpoint,
        /// Print JSON, with sizes in bytes
        #[arg(long)]
        json: bool,
    },
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Attach {
                cache,
                mirror,
                credentials,
            } => {
                let cache = Cache::find(&cache)?;
                check_root(&cache, &mirror)?;
                mirror::attach(&cache, &mirror, &credentials)?;
                warn_if_unconfigured(&cache, &mirror);
                Ok(())
            }
            Self::Maintain {
                cache,
                own,
                partner,
                mode,
                credentials,
            } => {
                let (cache, mode) = (Cache::find(&cache)?, Setting::new("mode", &mode)?);
                let (own, partner) = (export::find(&own)?, partner.resolve()?);
                if partner == own.socket {
                    fail!("--own and --partner are the same export";
                        "--partner names the other node's");
                }
                Monitor::new(&cache, &own)?.maintain(partner, &credentials, &mode)
            }
            Self::Detach { cache } => {
                let cache = Cache::find(&cache)?;
                if !monitor::detach_and_record(&cache, || mirror::detach(&cache))? {
                    fail!("{cache} has no mirror"; "rcachectl status {cache} shows its state");
                }
                Ok(())
            }
            Self::Inspect { log, json } => inspect(&log, json),
            Self::Release { cache } => {
                let cache = Cache::find(&cache)?;
                let mut monitor = Monitor::find(&cache);
                monitor.as_mut().map_or(Ok(()), Monitor::prepare_release)?;
                let released = mirror::release(&cache);
                released.with_context(|| format!("cannot release the mirror of {cache}"))
            }
        }
    }
}

fn inspect(endpoint: &Endpoint, json: bool) -> Result<()> {
    let path = match endpoint {
        Endpoint::Device(path) => path.clone(),
        Endpoint::Server(address) if Path::new(address.host()).is_file() => address.host().into(),
        Endpoint::Server(address) => match endpoint.present()? {
            Some(block) => block.node(),
            None => fail!("{address} is neither served nor connected here";
                "run this command on that server"),
        },
    };
    let Some(log) = Log::read(&path)? else {
        fail!("{} holds no log", path.display(); "a log in RAM is gone once its machine restarts");
    };
    if json {
        return output::json(&log);
    }
    let state = match log {
        Log { damaged: true, .. } => "damaged: acknowledged writes after these are lost",
        Log {
            needs_recovery: true,
            ..
        } => "holds writes that its disk may lack",
        Log { closed: true, .. } => "closed, with nothing to replay",
        _ => "open, with nothing to replay",
    };
    output::table([
        format!(
            "Log\t{}, version {}, generation {}",
            path.display(),
            log.version,
            log.generation
        ),
        format!("State\t{state}"),
        format!(
            "Disk\t{}, {}",
            log.backing_identity,
            human(log.backing_bytes)
        ),
        format!(
            "Fencing\t{}",
            if log.reserved { "reservation" } else { "none" }
        ),
        format!(
            "Used\t{} of {}",
            human(log.used_bytes),
            human(log.capacity_bytes)
        ),
        format!(
            "Writes\t{}, with {} of data",
            log.writes,
            human(log.write_bytes)
        ),
        format!("Clears\t{}", log.clears),
    ])
}

/// For the root file system's cache, fails unless the configuration file names `mirror` and every
/// initramfs has that file. Otherwise, after a crash, the initramfs would mount the root without
/// replaying the log.
fn check_root(cache: &Cache, mirror: &Endpoint) -> Result<()> {
    let config = Config::installed();
    let Some(entry) = config.cache(&cache.to_string()).filter(|entry| entry.root) else {
        return Ok(());
    };
    if entry.spec.mirror.as_ref() != Some(mirror) || config.has_older_initramfs() {
        fail!("{cache} holds the root file system, so every initramfs must know of its mirror";
            "name it in {}, then run update-initramfs -u -k all", config.path.display());
    }
    Ok(())
}

/// Warns if the cache starts at boot and its table does not name `mirror`. After a crash, the boot
/// replays only the log that the table names.
fn warn_if_unconfigured(cache: &Cache, mirror: &Endpoint) {
    let (config, name) = (Config::installed(), cache.to_string());
    let starts_at_boot = config.entry(&name).is_ok_and(|entry| entry.auto);
    let configured = config
        .cache(&name)
        .and_then(|entry| entry.spec.mirror.as_ref());
    if starts_at_boot && configured != Some(mirror) {
        let file = config.path.display();
        warn(format!(
            "name this mirror under [{name}] in {file}, or no boot will replay it"
        ));
    }
}
