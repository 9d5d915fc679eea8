// SPDX-License-Identifier: GPL-2.0

//! The address of a memory server, which is a machine that runs `serve-memory`.

use std::fmt;
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::str::FromStr;

use anyhow::{anyhow, ensure, Error, Result};

use crate::base::error::fail;
use crate::base::spelling::choose;

const DEFAULT_PORT: u16 = 4420;
const TRANSPORTS: &[&str] = &["tcp", "rdma"];

/// An address as the user writes it: `[tcp://|rdma://]HOST[:PORT]`. The host name is not looked up
/// until [`Address::resolve`] is called.
#[derive(Clone, Debug, PartialEq)]
pub struct Address {
    transport: &'static str,
    host: String,
    port: u16,
}

/// A resolved [`Address`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Socket {
    pub transport: &'static str,
    pub at: SocketAddr,
}

impl Address {
    pub fn host(&self) -> &str {
        &self.host
    }

    pub fn resolve(&self) -> Result<Socket> {
        let found = (self.host.as_str(), self.port).to_socket_addrs();
        match found.ok().and_then(|mut all| all.next()) {
            Some(at) => Ok(Socket {
                transport: self.transport,
                at,
            }),
            None => fail!("cannot find the host \"{}\"", self.host;
                "give a server as HOST[:PORT], and a device by its path in /dev"),
        }
    }
}

impl Socket {
    /// Builds a socket from NVMe's `trtype`, `traddr` and `trsvcid`, as sysfs and configfs show
    /// them.
    pub fn from_fields(transport: &str, ip: &str, port: &str) -> Option<Self> {
        let at = SocketAddr::new(ip.parse().ok()?, port.parse().ok()?);
        Some(Self {
            transport: choose(transport, TRANSPORTS).ok()?,
            at,
        })
    }
}

impl FromStr for Address {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let (scheme, rest) = text
            .trim()
            .split_once("://")
            .unwrap_or(("tcp", text.trim()));
        let (host, port) = match rest.rsplit_once(':') {
            Some((host, port)) if rest.parse::<IpAddr>().is_err() && !rest.ends_with(']') => {
                let number = port.parse().ok().filter(|&number| number != 0);
                (
                    host,
                    number.ok_or_else(|| anyhow!("\"{port}\" is not a port number"))?,
                )
            }
            _ => (rest, DEFAULT_PORT),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        let is_name = host
            .chars()
            .all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
        ensure!(
            host.parse::<IpAddr>().is_ok() || is_name && !host.is_empty(),
            "\"{text}\" is not an address, such as 192.0.2.1 or rdma://192.0.2.1:4420"
        );
        Ok(Self {
            transport: choose(scheme, TRANSPORTS)?,
            host: host.to_owned(),
            port,
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            transport,
            host,
            port,
        } = self;
        if host.contains(':') {
            write!(f, "{transport}://[{host}]:{port}")
        } else {
            write!(f, "{transport}://{host}:{port}")
        }
    }
}

impl fmt::Display for Socket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}", self.transport, self.at)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn transport_and_port_have_defaults() {
        for (text, full) in [
            ("192.0.2.1", "tcp://192.0.2.1:4420"),
            ("RDMA://node-b:4421", "rdma://node-b:4421"),
            ("2001:db8::1", "tcp://[2001:db8::1]:4420"),
            ("[2001:db8::1]", "tcp://[2001:db8::1]:4420"),
            ("[2001:db8::1]:99", "tcp://[2001:db8::1]:99"),
        ] {
            assert_eq!(text.parse::<Address>().unwrap().to_string(), full);
        }
    }

    #[test]
    fn nonsense_is_no_address() {
        for text in [
            "", ":4420", "a:0", "a:70000", "a:b", "nbd://a", "a b", "dev/vda",
        ] {
            assert!(text.parse::<Address>().is_err(), "{text}");
        }
    }
}
