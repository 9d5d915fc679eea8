// SPDX-License-Identifier: GPL-2.0

//! The kernels installed on this machine: whether each has the rcache module, and what is missing
//! to build the module for it.

use std::path::PathBuf;

use serde::Serialize;

use super::module;
use crate::base::host;

const MODULES: &str = "/lib/modules";

/// The field names are the keys of `check --module --json`.
#[derive(Serialize)]
pub struct Kernel {
    pub release: String,
    pub running: bool,
    /// Whether the rcache module is installed for this kernel, or is loaded in it now.
    pub has_module: bool,
}

/// The release of the running kernel.
pub fn running() -> String {
    host::read(host::path("/proc/sys/kernel/osrelease")).unwrap_or_default()
}

impl Kernel {
    /// The running kernel, and those in `/boot`.
    pub fn all() -> Vec<Self> {
        let running = running();
        let images = host::names(host::path("/boot"));
        let others = images
            .iter()
            .filter_map(|name| name.strip_prefix("vmlinuz-"))
            .filter(|release| *release != running);
        let kernel = |release: &str| Self {
            release: release.to_owned(),
            running: release == running,
            has_module: is_installed(release) || release == running && module::is_loaded(),
        };
        [&*running].into_iter().chain(others).map(kernel).collect()
    }

    /// Lists whatever prevents DKMS from building the module for this kernel. Each line includes
    /// the remedy.
    pub fn obstacles(&self) -> Vec<String> {
        let release = &self.release;
        let config = host::path(MODULES).join(format!("{release}/build/include/config/auto.conf"));
        let (script, mut obstacles) = (configure_script(), Vec::new());
        if script.is_none() {
            obstacles.push("needs the module's source: apt install rcache-dkms".to_owned());
        }
        if !config.exists() {
            obstacles.push(format!(
                "needs the kernel's headers: apt install linux-headers-{release}"
            ));
        } else if let Some(script) = script {
            // Run the module's `configure` script, which checks the build tools and the kernel's
            // options. Put `/usr/sbin` and `/usr/bin` first in `PATH`, as DKMS does, so that the
            // script finds the distribution's compiler.
            let path = format!("PATH=/usr/sbin:/usr/bin:{}", host::search_path());
            let (script, config) = (script.to_string_lossy(), config.to_string_lossy());
            if let Err(lines) = host::run("coreutils", "env", &[&path, "sh", &script, &config]) {
                let lines = lines.to_string().replace("rcache: ", "");
                obstacles.extend(lines.split("; ").map(str::to_owned));
            }
        }
        obstacles
    }

    /// Returns a message which says that this kernel lacks the module, and lists the steps to build
    /// the module.
    pub fn advice(&self) -> String {
        let release = &self.release;
        let mut steps = self.obstacles();
        steps.push(format!("build it: dkms autoinstall -k {release}"));
        format!(
            "Linux {release} has no rcache module\n  {}",
            steps.join("\n  ")
        )
    }
}

fn is_installed(release: &str) -> bool {
    let index = host::read(host::path(MODULES).join(release).join("modules.dep"));
    let is_ours = |line: &str| {
        let file = line.split(':').next().and_then(|it| it.rsplit('/').next());
        file.is_some_and(|file| file.starts_with("rcache.ko"))
    };
    index.is_ok_and(|index| index.lines().any(is_ours))
}

fn configure_script() -> Option<PathBuf> {
    let sources = host::path("/usr/src");
    let names = host::names(&sources).into_iter().rev();
    names
        .filter(|name| name.starts_with("rcache-"))
        .map(|name| sources.join(name).join("rust/standalone/configure"))
        .find(|script| script.exists())
}
