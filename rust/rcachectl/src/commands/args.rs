// SPDX-License-Identifier: GPL-2.0

//! The arguments that `create` and `takeover` share.

use std::path::PathBuf;

use anyhow::Result;

use crate::base::error::fail;
use crate::base::size::Size;
use crate::base::spelling::OneOf;
use crate::cache::settings::{Setting, Value, MODES, POLICIES, PREFETCHERS};
use crate::cache::Cache;
use crate::fabric::client::Credentials;
use crate::setup::endpoint::MaybeEndpoint;
use crate::setup::spec::{parse_pool, CacheSpec};
use crate::system::tag::Tag;

/// The arguments that describe the new cache.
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
    /// The eviction policy [default: adaptive]
    #[arg(long, value_parser = OneOf(POLICIES))]
    policy: Option<&'static str>,
    /// Which prefetchers run [default: both]
    #[arg(long, value_parser = OneOf(PREFETCHERS))]
    prefetch: Option<&'static str>,
    /// The N of rcacheN [default: the lowest free one]
    #[arg(long, value_name = "N")]
    id: Option<u32>,
    /// Share RAM with the other caches in the pool NAME; the pool's first cache sets the size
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

/// If `device` is a tag such as `UUID=...`, returns the node of the device that has the tag. A path
/// is returned unchanged.
fn resolve(device: PathBuf) -> Result<PathBuf> {
    let Some(tag) = device.to_str().and_then(Tag::parse) else {
        return Ok(device);
    };
    let block = tag.find()?;
    // Once a disk is cached, its tags lead to the cache. Refuse such a tag: to stack one cache on
    // another, the user has to give the path.
    if let Some(cache) = Cache::named(&block.disk().name()) {
        fail!("{tag} is already cached by {cache}"; "use {block}, or change it with rcachectl set");
    }
    Ok(block.node())
}
