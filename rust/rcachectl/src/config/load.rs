// SPDX-License-Identifier: GPL-2.0

//! Reads the configuration file.

use std::path::Path;
use std::{fs, io};

use anyhow::Result;

use super::{parse, Config, DEFAULT_PATH};
use crate::base::{encoding, host};

impl Config {
    /// Reads and parses the file at `path`. A missing `/etc/rcache.toml` counts as empty, and any
    /// other missing file is an error.
    pub fn load(path: &Path) -> Result<Self> {
        Self::read(path, path == Path::new(DEFAULT_PATH))
    }

    /// Reads and parses the file at `path`, and counts a missing file as empty. This is for a file
    /// that is about to be written.
    pub fn load_or_empty(path: &Path) -> Result<Self> {
        Self::read(path, true)
    }

    /// Reads `/etc/rcache.toml` for a command that only consults the file. If the file cannot be
    /// read, the result is empty.
    pub fn installed() -> Self {
        Self::load(Path::new(DEFAULT_PATH)).unwrap_or_default()
    }

    fn read(path: &Path, may_be_missing: bool) -> Result<Self> {
        let bytes = match fs::read(host::path(path)) {
            Err(e) if e.kind() == io::ErrorKind::NotFound && may_be_missing => Vec::new(),
            bytes => bytes.map_err(|error| host::failure("read", path, &error))?,
        };
        Ok(Self {
            path: path.to_owned(),
            ..parse::parse(&encoding::decode(&bytes))
        })
    }
}
