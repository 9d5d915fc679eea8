// SPDX-License-Identifier: GPL-2.0

//! The client's side: connections to memory servers, made by nvme-cli.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use serde_json::json;
use uuid::Uuid;

use super::address::Socket;
use super::{read_secret, NQN_PREFIX};
use crate::base::error::{fail, Failure};
use crate::base::host;
use crate::system::block::Block;

const SCAN_TIME: Duration = Duration::from_secs(20);

/// The secrets and the TLS option of a connection. The client and the server must be given the same
/// values.
#[derive(clap::Args, Clone, Debug, Default, PartialEq)]
#[command(next_help_heading = "Security of NVMe over Fabrics")]
pub struct Credentials {
    /// File with the client's secret for in-band authentication, from nvme gen-dhchap-key
    #[arg(long, value_name = "FILE")]
    pub key_file: Option<PathBuf>,
    /// File with a second secret, by which the server proves itself
    #[arg(long, value_name = "FILE", requires = "key_file")]
    pub server_key_file: Option<PathBuf>,
    /// Encrypt with TLS; needs tlshd, and a pre-shared key in the kernel's keyring
    #[arg(long)]
    pub tls: bool,
}

/// An NVMe controller of this machine that is connected to a `serve-memory` export.
pub struct Connection {
    controller: String,
    nqn: String,
    pub socket: Socket,
}

fn nvme(args: &[&str]) -> Result<String, Failure> {
    host::run("nvme-cli", "nvme", args)
}

fn nvme_within(timeout: Duration, args: &[&str]) -> Result<String, Failure> {
    let (seconds, start) = (timeout.as_secs().to_string(), Instant::now());
    let args = [&["--foreground", &seconds, "nvme"], args].concat();
    host::run("coreutils", "timeout", &args).map_err(|failure| match start.elapsed() < timeout {
        true => failure,
        false => Failure::new(format!("no answer in {seconds} s")),
    })
}

impl Connection {
    fn all() -> impl Iterator<Item = Self> {
        let class = host::path("/sys/class/nvme");
        host::names(&class)
            .into_iter()
            .filter_map(move |controller| {
                let field = |name| host::read(class.join(&controller).join(name)).ok();
                let nqn = field("subsysnqn").filter(|nqn| nqn.starts_with(NQN_PREFIX))?;
                let address = field("address")?;
                let part = |key| address.split(',').find_map(|part| part.strip_prefix(key));
                let socket =
                    Socket::from_fields(&field("transport")?, part("traddr=")?, part("trsvcid=")?)?;
                Some(Self {
                    controller,
                    nqn,
                    socket,
                })
            })
    }

    pub fn to(socket: Socket) -> Option<Self> {
        Self::all().find(|connection| connection.socket == socket)
    }

    /// Finds the connection whose disk is the device node `node`.
    pub fn behind(node: &str) -> Option<Self> {
        let nqn = host::read(
            Block::open(Path::new(node))
                .ok()?
                .attribute("device/subsysnqn"),
        )
        .ok()?;
        Self::all().find(|connection| connection.nqn == nqn)
    }

    /// Discovers the export at `socket`, and connects to it. `timeout` limits the discovery.
    /// Without it, only the kernel's own timeouts end the wait for a server that does not answer.
    pub fn open(
        socket: Socket,
        credentials: &Credentials,
        timeout: Option<Duration>,
    ) -> Result<Self> {
        let secret = |file: &Option<PathBuf>| file.as_deref().map(read_secret).transpose();
        let (own_key, server_key) = (
            secret(&credentials.key_file)?,
            secret(&credentials.server_key_file)?,
        );
        host::modprobe(&[&format!("nvme-{}", socket.transport)])?;
        let own_nqn = nvme(&["show-hostnqn"])?;
        let nqn = discover(socket, credentials.tls, &own_nqn, timeout)?;

        // Detect a dead server with a keep-alive timeout of 5 s. One second later, fail I/O instead
        // of queueing it.
        let mut port = json!({
            "transport": socket.transport,
            "traddr": socket.at.ip(),
            "trsvcid": socket.at.port().to_string(),
            "tls": credentials.tls,
            "keep_alive_tmo": 5,
            "reconnect_delay": 2,
            "fast_io_fail_tmo": 1,
        });
        if let Some(key) = server_key {
            port["dhchap_ctrl_key"] = key.into();
        }
        let mut this_host = json!({
            "hostnqn": own_nqn,
            "hostid": host_id(&own_nqn),
            "subsystems": [{"nqn": nqn, "ports": [port]}],
        });
        if let Some(key) = own_key {
            this_host["dhchap_key"] = key.into();
        }
        // Pass the configuration on standard input. It holds the secrets, and every user can read a
        // command line.
        let (args, config) = (
            ["connect", "--config=/dev/stdin"],
            json!([this_host]).to_string(),
        );
        let said = host::run_with_input("nvme-cli", "nvme", &args, &config);
        let Some(connection) = Self::to(socket) else {
            let said = said.unwrap_or_else(|failure| failure.to_string());
            fail!("{socket} refused the connection ({said})";
                "give the same --key-file as the server; dmesg has the details");
        };
        // Reconnect for ever. If the kernel gave up, it would delete the block device, and the
        // cache could not resume using the device when the server returns.
        let controller = host::path("/sys/class/nvme").join(&connection.controller);
        host::write(controller.join("ctrl_loss_tmo"), "-1")?;
        Ok(connection)
    }

    /// Returns the export's block device. Waits up to 20 s for the kernel to scan the namespace.
    pub fn block(&self) -> Result<Block> {
        let is_ours = |block: &Block| {
            host::read(block.attribute("device/subsysnqn")).is_ok_and(|nqn| nqn == self.nqn)
                // With native NVMe multipath, each path is a hidden disk with the same NQN. Those
                // have no device node.
                && host::path(block.node()).exists()
        };
        let find = || {
            let names = host::names(host::path("/sys/class/block"));
            names
                .iter()
                .filter_map(|name| Block::named(name))
                .find(is_ours)
        };
        host::poll(SCAN_TIME, find).with_context(|| format!("{} shows no disk", self.socket))
    }

    pub fn close(self) -> Result<()> {
        let closed = nvme(&["disconnect", "--device", &self.controller]);
        closed
            .map(drop)
            .with_context(|| format!("cannot disconnect from {}", self.socket))
    }
}

/// Returns this machine's NVMe host ID, which nvme-cli requires in a JSON configuration. If
/// `/etc/nvme/hostid` is missing, the ID is derived from the host NQN.
fn host_id(own_nqn: &str) -> String {
    let derived = || match own_nqn.split_once(":uuid:") {
        Some((_, uuid)) => uuid.to_owned(),
        None => Uuid::new_v5(&Uuid::NAMESPACE_OID, own_nqn.as_bytes()).to_string(),
    };
    host::read(host::path("/etc/nvme/hostid")).unwrap_or_else(|_| derived())
}

/// Runs `nvme discover`, and returns the NQN of the export at `socket`. A server lists its export
/// only to the hosts that it admits.
fn discover(socket: Socket, tls: bool, own_nqn: &str, timeout: Option<Duration>) -> Result<String> {
    let (ip, port) = (socket.at.ip().to_string(), socket.at.port().to_string());
    let mut args = vec![
        "discover",
        "-o",
        "json",
        "-t",
        socket.transport,
        "-a",
        &ip,
        "-s",
        &port,
    ];
    args.extend(tls.then_some("--tls"));
    let answer = timeout.map_or_else(|| nvme(&args), |timeout| nvme_within(timeout, &args));
    let log: serde_json::Value = match answer {
        Ok(log) => serde_json::from_str(&log).context("nvme discover")?,
        Err(error) => fail!("cannot reach {socket}: {error}";
            "run rcachectl serve-memory there; both sides must agree on the port and on --tls"),
    };
    let records = log["records"].as_array().into_iter().flatten();
    let mut names = records.filter_map(|record| record["subnqn"].as_str());
    match names.find(|nqn| nqn.starts_with(NQN_PREFIX)) {
        Some(nqn) => Ok(nqn.to_owned()),
        None => fail!("{socket} offers no memory to this host";
            "on the server, run: rcachectl serve-memory --listen {socket} --allow {own_nqn}"),
    }
}
