// SPDX-License-Identifier: GPL-2.0

//! An endpoint says where a mirror or a tier device is: on a local block device, or at a memory
//! server's address.

use std::fmt;
use std::path::PathBuf;
use std::str::FromStr;

use anyhow::{Error, Result};

use crate::base::error::{warn, Failure, HintOn};
use crate::base::spelling::means_off;
use crate::fabric::address::Address;
use crate::fabric::client::{Connection, Credentials};
use crate::fabric::export::Export;
use crate::system::block::Block;
use crate::system::tag::Tag;
use crate::system::zram;

#[derive(Clone, Debug, PartialEq)]
pub enum Endpoint {
    Device(PathBuf),
    Server(Address),
}

impl Endpoint {
    /// Returns the endpoint's block device, without making a new connection. For a server, that is
    /// the disk of an existing connection, or the RAM disk if this machine is the server. Returns
    /// `None` if there is neither.
    pub fn present(&self) -> Result<Option<Block>> {
        let socket = match self {
            Self::Device(path) => return Block::open(path).map(Some),
            Self::Server(address) => address.resolve()?,
        };
        match Connection::to(socket) {
            Some(connection) => connection.block().map(Some),
            None => Export::at(socket).map(|export| export.block()).transpose(),
        }
    }

    /// Calls `attach` with the endpoint's block device, connecting to the server first if
    /// necessary. If this call made the connection and `attach` fails, the connection is closed
    /// again.
    pub fn connect_for<T>(
        &self,
        credentials: &Credentials,
        attach: impl FnOnce(&Block) -> Result<T>,
    ) -> Result<T> {
        let socket = match self {
            Self::Device(path) => return attach(&Block::open(path)?),
            Self::Server(address) => address.resolve()?,
        };
        if let Some(connection) = Connection::to(socket) {
            return attach(&connection.block()?);
        }
        let connection = Connection::open(socket, credentials, None)?;
        let result = connection.block().and_then(|block| attach(&block));
        if result.is_err() {
            connection.close().unwrap_or_else(warn);
        }
        result
    }
}

/// Adds hints to two errors that the module gives for a new mirror or tier device: `EEXIST` if the
/// device holds other data, and `ENOSPC` if it is too small.
pub fn explain_overwrite(result: Result<(), Failure>, block: &Block) -> Result<(), Failure> {
    let blank = format!("dd if=/dev/zero of={block} bs=1M count=1 conv=fsync");
    result
        .hint_on(
            libc::EEXIST,
            format!(
                "if nobody needs the data on {block}, blank it, which destroys that data: {blank}"
            ),
        )
        .hint_on(libc::ENOSPC, "use a larger device")
}

/// Cleans up after a cache has stopped using the device `node`. If the device is a server's export,
/// closes the connection. If it is a zram device that rcachectl set up, removes the device.
pub fn disconnect(node: &str) {
    zram::release(node);
    if let Some(connection) = Connection::behind(node) {
        connection.close().unwrap_or_else(warn);
    }
}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        if let Some(tag) = Tag::parse(text) {
            Ok(Self::Device(tag.link()))
        } else if text.starts_with(['/', '.']) {
            Ok(Self::Device(text.into()))
        } else {
            text.parse().map(Self::Server)
        }
    }
}

/// An optional endpoint. A word such as `none` or `off` parses as `None`.
#[derive(Clone)]
pub struct MaybeEndpoint(pub Option<Endpoint>);

impl FromStr for MaybeEndpoint {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let endpoint = (!means_off(text)).then(|| text.parse());
        endpoint.transpose().map(Self)
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Device(path) => write!(f, "{}", path.display()),
            Self::Server(address) => write!(f, "{address}"),
        }
    }
}
