// SPDX-License-Identifier: GPL-2.0

//! `rcachectl tier`

use anyhow::{Context, Result};
use serde::Serialize;

use crate::cache::Cache;
use crate::endpoint::{disconnect, Endpoint};
use crate::error::{fail, HintOn};
use crate::fabric::client::Credentials;
use crate::output;
use crate::size::human;
use crate::snapshot::Tier;

/// Use other machines' RAM, or an SSD, for what does not fit in RAM
#[derive(clap::Subcommand)]
pub enum Command {
    /// Add members to a cache's tier, connecting to servers first
    ///
    /// A member is overwritten, so its first MiB must be blank or carry rcache's tier header.
    Add {
        #[command(flatten)]
        target: Members,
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
    /// A block device, or a server given as [rdma://]HOST[:PORT]
    #[arg(value_name = "DEVICE|ADDRESS", required = true)]
    members: Vec<Endpoint>,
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
                credentials,
            } => {
                let cache = Cache::find(&target.cache)?;
                target
                    .members
                    .iter()
                    .try_for_each(|member| add(&cache, member, &credentials))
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

pub fn add(cache: &Cache, member: &Endpoint, credentials: &Credentials) -> Result<()> {
    let block = member.add_as_tier(cache, credentials)?;
    println!(
        "Added {block}, {}, to the tier of {cache}.",
        human(block.span()?.length)
    );
    Ok(())
}

fn remove(cache: &Cache, member: &Endpoint) -> Result<()> {
    let list = format!("rcachectl tier list {cache} shows the members");
    let node = match (member.present(), member) {
        (Ok(Some(block)), _) => block.to_string(),
        // A member whose device has vanished keeps its old name.
        (Err(_), Endpoint::Device(_)) => member.to_string(),
        (Err(error), _) => return Err(error),
        (Ok(None), _) => fail!("there is no connection to {member}"; "{list}"),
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
