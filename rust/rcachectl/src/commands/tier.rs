// SPDX-License-Identifier: GPL-2.0

//! `rcachectl tier`

use anyhow::{Context, Result};
use serde::Serialize;

use crate::base::error::{fail, HintOn};
use crate::base::output;
use crate::base::size::human;
use crate::cache::status::Tier;
use crate::cache::Cache;
use crate::fabric::client::Credentials;
use crate::ops::tier;
use crate::setup::endpoint::{disconnect, Endpoint};
use crate::setup::tier_device::Member;

/// Use other machines' RAM, compressed RAM or an SSD for what does not fit in RAM
#[derive(clap::Subcommand)]
pub enum Command {
    /// Add members to a cache's tier, connecting to servers first
    ///
    /// A member is overwritten, so its first MiB must be blank or carry rcache's tier header.
    Add {
        #[command(flatten)]
        target: Members,
        /// Keep what the members hold over an orderly stop. Each page is compared with the disk before its first use
        #[arg(long)]
        persistent: bool,
        #[command(flatten)]
        credentials: Credentials,
    },
    /// Take members out, and disconnect from their servers
    Remove(Members),
    /// List the members
    List {
        /// [default: all]
        cache: Option<String>,
        /// Print JSON, with sizes in bytes
        #[arg(long)]
        json: bool,
    },
}

#[derive(clap::Args)]
pub struct Members {
    cache: String,
    /// A block device, a server given as [rdma://]HOST[:PORT], or zram:SIZE for so much compressed RAM
    #[arg(value_name = "DEVICE|ADDRESS", required = true)]
    members: Vec<Member>,
}

#[derive(Serialize)]
struct Row {
    cache: String,
    #[serde(flatten)]
    member: Tier,
}

impl Command {
    pub fn run(self) -> Result<()> {
        match self {
            Self::Add {
                target,
                persistent,
                credentials,
            } => {
                let cache = Cache::find(&target.cache)?;
                target
                    .members
                    .iter()
                    .try_for_each(|member| tier::add(&cache, member, &credentials, persistent))
            }
            Self::Remove(target) => {
                let cache = Cache::find(&target.cache)?;
                target
                    .members
                    .iter()
                    .try_for_each(|member| remove(&cache, member))
            }
            Self::List { cache, json } => list(&Cache::select(&cache)?, json),
        }
    }
}

fn remove(cache: &Cache, member: &Member) -> Result<()> {
    let list = format!("rcachectl tier list {cache} shows the members");
    let node = match member {
        Member::Endpoint(endpoint) => match (endpoint.present(), endpoint) {
            (Ok(Some(block)), _) => block.to_string(),
            // A member whose device has vanished keeps its old name.
            (Err(_), Endpoint::Device(_)) => member.to_string(),
            (Err(error), _) => return Err(error),
            (Ok(None), _) => fail!("there is no connection to {member}"; "{list}"),
        },
        Member::Zram(_) => {
            let mut members = Tier::all(cache)?;
            match member.find_in(&members)? {
                Some(place) => members.swap_remove(place).device,
                None => fail!("{cache} has no member {member}"; "{list}"),
            }
        }
    };
    let result = cache
        .write("tier_remove", &node)
        .hint_on(libc::ENODEV, list);
    result.with_context(|| format!("cannot remove {member} from {cache}"))?;
    disconnect(&node);
    Ok(())
}

fn list(caches: &[Cache], json: bool) -> Result<()> {
    let mut rows = Vec::new();
    for cache in caches {
        let members = Tier::all(cache)?.into_iter();
        rows.extend(members.map(|member| Row {
            cache: cache.to_string(),
            member,
        }));
    }
    if json {
        return output::json(&rows);
    }
    let lines = rows.iter().map(|Row { cache, member }| {
        let Tier {
            device,
            state,
            hits,
            errors,
            ..
        } = member;
        let server = member.address.as_deref().unwrap_or("-");
        let (size, used) = (human(member.capacity_bytes), human(member.used_bytes));
        format!("{cache}\t{device}\t{server}\t{size}\t{used}\t{hits}\t{errors}\t{state}")
    });
    let header = "CACHE\tDEVICE\tSERVER\tSIZE\tUSED\tHITS\tERRORS\tSTATE";
    output::table([header.into()].into_iter().chain(lines))
}
