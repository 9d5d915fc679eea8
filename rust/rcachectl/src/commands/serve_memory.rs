// SPDX-License-Identifier: GPL-2.0

//! `rcachectl serve-memory`

use anyhow::Result;

use crate::base::output;
use crate::base::size::{human, Size};
use crate::fabric::address::Address;
use crate::fabric::client::Credentials;
use crate::fabric::export::{parse_host_nqn, Export, ExportSpec};
use crate::ops::export::{find, serve, stop, Description};

/// Export RAM over NVMe over Fabrics, as another machine's tier or mirror
///
/// The kernel serves the export, so the command returns at once. An address has one export, and
/// an export is for one cache at a time. Run the command again to admit more hosts, or to offer
/// an export that a takeover has withdrawn; the contents stay.
#[derive(clap::Args)]
#[command(after_help = "Example: rcachectl serve-memory --size 8G --listen 192.0.2.2 --allow NQN")]
pub struct Args {
    /// RAM to export: bytes (8G) or a share of this machine's (50%)
    #[arg(short, long)]
    size: Option<Size>,
    /// Where to listen, as [rdma://]HOST[:PORT]; TCP and port 4420 unless given
    #[arg(short, long, value_name = "ADDRESS", required_unless_present = "list")]
    listen: Option<Address>,
    /// Admit the host that has this in /etc/nvme/hostnqn; may be repeated
    #[arg(long, value_name = "NQN", value_parser = parse_host_nqn)]
    allow: Vec<String>,
    /// Admit everyone who can reach the address. They can read the client's data
    #[arg(long, conflicts_with_all = ["allow", "key_file"])]
    allow_any_host: bool,
    /// End the export and free its RAM
    #[arg(long, conflicts_with_all = ["size", "allow", "allow_any_host", "list", "Credentials"])]
    stop: bool,
    /// Stop even if the export holds a mirror's writes that have not been replayed, and lose them
    #[arg(long, requires = "stop")]
    force: bool,
    /// List the exports, or the one at --listen, with their local devices
    #[arg(long, conflicts_with_all = ["size", "allow", "allow_any_host", "Credentials"])]
    list: bool,
    /// Print JSON, with sizes in bytes
    #[arg(long, conflicts_with = "stop")]
    json: bool,
    #[command(flatten)]
    credentials: Credentials,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let Self {
            size,
            allow,
            allow_any_host,
            credentials,
            ..
        } = self;
        match self.listen {
            None => list(&Export::all(), self.json),
            Some(listen) if self.list => list(&[find(&listen)?], self.json),
            Some(listen) if self.stop => stop(find(&listen)?, self.force),
            Some(listen) => {
                let spec = ExportSpec {
                    listen,
                    size,
                    allow,
                    allow_any_host,
                    credentials,
                };
                match self.json {
                    true => output::json(&Description::of(&Export::serve(&spec)?)?),
                    false => serve(&spec),
                }
            }
        }
    }
}

fn list(exports: &[Export], json: bool) -> Result<()> {
    let exports = exports
        .iter()
        .map(Description::of)
        .collect::<Result<Vec<_>>>()?;
    if json {
        return output::json(&exports);
    }
    let rows = exports.iter().map(|export| {
        let Description {
            address,
            device,
            state,
            ..
        } = export;
        let hosts = match (export.allow_any_host, export.hosts.join(",")) {
            (true, _) => "any".into(),
            (false, hosts) if hosts.is_empty() => "none".into(),
            (false, hosts) => hosts,
        };
        format!(
            "{address}\t{device}\t{}\t{state}\t{hosts}",
            human(export.size)
        )
    });
    output::table(
        ["ADDRESS\tDEVICE\tSIZE\tSTATE\tHOSTS".into()]
            .into_iter()
            .chain(rows),
    )
}
