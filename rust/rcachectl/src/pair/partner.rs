// SPDX-License-Identifier: GPL-2.0

//! The way to the partner's export. The partner may well be down.

use std::time::Duration;

use anyhow::Result;

use super::choice::Seen;
use crate::base::error::warn;
use crate::fabric::address::Socket;
use crate::fabric::client::{Connection, Credentials};
use crate::fabric::notice;
use crate::stored::mirror_log::Head;
use crate::system::block::Block;

/// How long a silent partner can delay a failover.
const PATIENCE: Duration = Duration::from_secs(10);

/// A connection that was made for this is closed when it is dropped.
pub struct Link {
    pub block: Block,
    borrowed: Option<Socket>,
}

impl Link {
    pub fn open(socket: Socket, credentials: &Credentials) -> Result<Self> {
        if let Some(connection) = Connection::to(socket) {
            return Ok(Self {
                block: connection.block()?,
                borrowed: None,
            });
        }
        let connection = Connection::open(socket, credentials, Some(PATIENCE))?;
        let block = connection.block().inspect_err(|_| close(socket))?;
        Ok(Self {
            block,
            borrowed: Some(socket),
        })
    }

    pub fn look(&self) -> Result<Seen> {
        let log = Head::read(&self.block.node())?;
        let history = notice::read(&self.block.node(), log.as_ref())?;
        Ok(Seen { log, history })
    }

    /// Leaves the connection open, for a cache that uses it now.
    pub fn keep(mut self) {
        self.borrowed = None;
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.borrowed.into_iter().for_each(close);
    }
}

fn close(socket: Socket) {
    if let Some(connection) = Connection::to(socket) {
        connection.close().unwrap_or_else(warn);
    }
}
