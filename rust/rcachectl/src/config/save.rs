// SPDX-License-Identifier: GPL-2.0

//! Adds a running cache to the configuration file.

use std::path::{Path, PathBuf};
use std::{fs, io};

use anyhow::Result;

use super::{Config, VERSION};
use crate::base::encoding::decode;
use crate::base::error::fail;
use crate::base::host;
use crate::cache::settings::Value;
use crate::setup::endpoint::Endpoint;
use crate::setup::spec::CacheSpec;
use crate::system::block::{names_contents, Block};

/// Returns a copy of `spec` whose device paths are still valid after a reboot, and whose key files
/// have absolute paths.
pub fn with_stable_paths(spec: &CacheSpec) -> Result<CacheSpec> {
    let mut spec = spec.clone();
    spec.backing = stable(&spec.backing)?;
    if let Some(Endpoint::Device(path)) = &mut spec.mirror {
        *path = stable(path)?;
    }
    for file in [
        &mut spec.credentials.key_file,
        &mut spec.credentials.server_key_file,
    ] {
        *file = file.as_deref().map(std::path::absolute).transpose()?;
    }
    Ok(spec)
}

fn stable(path: &Path) -> Result<PathBuf> {
    let block = Block::open(path)?;
    if path.starts_with("/dev/disk") && !names_contents(path) {
        return Ok(path.to_owned());
    }
    match block.stable_path() {
        Some(path) => Ok(path),
        None => fail!("{block} has no name that is sure to outlast a reboot";
            "leave out --save, and write its table in the configuration file yourself"),
    }
}

/// Appends the table `[name]` to the configuration file. The file is replaced atomically.
pub fn append(config: &Config, name: &str, spec: &CacheSpec) -> Result<()> {
    let path = host::path(&config.path);
    // If the file is a symbolic link, replace its target and keep the link.
    let path = fs::canonicalize(&path).unwrap_or(path);
    let old = match fs::read(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => format!("version = {VERSION}"),
        bytes => decode(&bytes.map_err(|error| host::failure("read", &path, &error))?),
    };
    host::replace_public(
        &path,
        &format!("{}\n\n[{name}]\n{}", old.trim_end(), table(spec)),
    )
}

fn table(spec: &CacheSpec) -> String {
    // Quote strings with serde_json: the escapes that it writes are also valid in TOML.
    let quote = |text: &dyn std::fmt::Display| serde_json::json!(text.to_string()).to_string();
    let quote_path = |path: &PathBuf| quote(&path.display());
    let credentials = &spec.credentials;

    let mut pairs = vec![("backing", quote_path(&spec.backing))];
    pairs.extend(spec.pool.as_ref().map(|pool| ("pool", quote(pool))));
    pairs.extend(spec.settings.iter().map(|setting| match setting.value {
        Value::Size(size) => (setting.key, quote(&size)),
        Value::Number(number) => (setting.key, number.to_string()),
        Value::Word(word) => (setting.key, quote(&word)),
    }));
    pairs.extend(spec.mirror.as_ref().map(|mirror| ("mirror", quote(mirror))));
    pairs.extend(
        spec.reservations
            .map(|choice| ("reservations", quote(&choice))),
    );
    pairs.extend(
        credentials
            .key_file
            .as_ref()
            .map(|file| ("key_file", quote_path(file))),
    );
    pairs.extend(
        credentials
            .server_key_file
            .as_ref()
            .map(|f| ("server_key_file", quote_path(f))),
    );
    pairs.extend(credentials.tls.then(|| ("tls", "true".into())));
    pairs.extend(spec.network_device().map(|_| ("network", "true".into())));
    pairs
        .iter()
        .map(|(key, value)| format!("{key} = {value}\n"))
        .collect()
}
