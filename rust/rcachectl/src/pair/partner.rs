// SPDX-License-Identifier: GPL-2.0

//! Connects to the partner's export, and reads it. The partner may be down.

use std::time::Duration;

use anyhow::Result;

use super::choice::PartnerView;
use crate::base::error::warn;
use crate::fabric::address::Socket;
use crate::fabric::client::{Connection, Credentials};
use crate::fabric::published;
use crate::stored::mirror_log::LogState;
use crate::system::block::Block;

/// How long to wait for the partner to answer NVMe discovery. A dead partner delays a failover by
/// this long.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);

/// Access to the partner's export. If [`Link::open`] had to make a new connection, dropping the
/// link closes that connection.
pub struct Link {
    pub block: Block,
    to_close: Option<Socket>,
}

impl Link {
    pub fn open(socket: Socket, credentials: &Credentials) -> Result<Self> {
        if let Some(connection) = Connection::to(socket) {
            return Ok(Self {
                block: connection.block()?,
                to_close: None,
            });
        }
        let connection = Connection::open(socket, credentials, Some(CONNECT_TIMEOUT))?;
        let block = connection.block().inspect_err(|_| close(socket))?;
        Ok(Self {
            block,
            to_close: Some(socket),
        })
    }

    pub fn look(&self) -> Result<PartnerView> {
        let log = LogState::read(&self.block.node())?;
        let history = published::read(&self.block.node(), log.as_ref())?;
        Ok(PartnerView { log, history })
    }

    /// Consumes the link but leaves its connection open, because a cache now uses the export as its
    /// mirror.
    pub fn keep(mut self) {
        self.to_close = None;
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.to_close.into_iter().for_each(close);
    }
}

fn close(socket: Socket) {
    if let Some(connection) = Connection::to(socket) {
        connection.close().unwrap_or_else(warn);
    }
}
