// SPDX-License-Identifier: GPL-2.0

//! Finds, starts, describes and stops the exports of this machine.

use anyhow::Result;
use serde::Serialize;

use crate::base::error::fail;
use crate::base::size::human;
use crate::fabric::address::Address;
use crate::fabric::export::{Export, ExportSpec};
use crate::stored::mirror_log::LogState;

#[derive(Serialize)]
pub struct Description {
    pub address: String,
    pub device: String,
    pub size: u64,
    pub nqn: String,
    /// Either `listening` or `withdrawn`.
    pub state: &'static str,
    pub hosts: Vec<String>,
    pub allow_any_host: bool,
    pub tls: bool,
}

impl Description {
    pub fn of(export: &Export) -> Result<Self> {
        let block = export.block()?;
        Ok(Self {
            address: export.socket.to_string(),
            device: block.to_string(),
            size: block.span()?.length,
            nqn: export.nqn.clone(),
            state: if export.is_offered() {
                "listening"
            } else {
                "withdrawn"
            },
            hosts: export.hosts(),
            allow_any_host: export.allows_any_host(),
            tls: export.uses_tls(),
        })
    }
}

pub fn find(listen: &Address) -> Result<Export> {
    match Export::at(listen.resolve()?) {
        Some(export) => Ok(export),
        None => fail!("nothing is served on {listen}"; "see rcachectl serve-memory --list"),
    }
}

pub fn serve(spec: &ExportSpec) -> Result<()> {
    let Description {
        address,
        device,
        size,
        hosts,
        allow_any_host,
        ..
    } = Description::of(&Export::serve(spec)?)?;
    println!("Serving {} on {address}; here it is {device}.", human(size));
    if hosts.is_empty() && !allow_any_host {
        println!("No host is admitted yet. With the NQN in the client's /etc/nvme/hostnqn, run:");
        println!("  rcachectl serve-memory --listen {address} --allow NQN");
    }
    Ok(())
}

pub fn stop(export: Export, force: bool) -> Result<()> {
    let block = export.block()?;
    if let Some(user) = block.users().first() {
        fail!("{user}"; "release it first");
    }
    match LogState::read(&block.node()) {
        _ if force => {}
        Ok(Some(log)) if log.has_writes => {
            fail!("{} holds a mirror's writes that have not been replayed", export.socket;
                "detach the mirror on its owner, or run rcachectl takeover; \
                 --force drops them, and they are lost if the owner has died")
        }
        Err(_) => fail!("{} holds a log that cannot be read", export.socket;
            "see rcachectl mirror inspect {block}; --force drops it, and loses any writes in it"),
        Ok(_) => {}
    }
    export.destroy()
}
