// SPDX-License-Identifier: GPL-2.0

//! `/sys/block/rcacheN/rcache/`. The engine names the files, and parses and formats their values.

use crate::sys::{Directory, File, Files, Follower, GenDisk, Kernel, Kobject};
use crate::{cache::Cache, report, Device};
use core::{fmt, pin::Pin};
use kernel::{static_lock_class, sync::LockClassKey};
use rcache_engine::control::{attributes, Attribute, Group};
use rcache_engine::{mem::Arc, Result};

/// The directories of one cache.
pub(crate) struct Attributes {
    _stats: Directory<CacheFiles>,
    main: Directory<CacheFiles>,
}

impl Attributes {
    pub(crate) fn new(disk: &GenDisk, cache: &Arc<Kernel, Cache>) -> Result<Self> {
        let reattach = File {
            name: "reattach",
            mode: 0o200,
            key: Key::Reattach,
        };
        let (mut all, mut again) = (attributes(), attributes());
        let files = files_of(&mut all, Group::Device).chain([reattach]);
        let behind = || CacheFiles(cache.clone(), disk.follower().clone());
        let main = Directory::new(disk.kobject(), c"rcache", behind(), files)?;
        let _stats = Directory::new(
            main.kobject(),
            c"stats",
            behind(),
            files_of(&mut again, Group::Stats),
        )?;
        Ok(Self { _stats, main })
    }

    /// `rcache/`
    pub(crate) fn kobject(&self) -> &Kobject {
        self.main.kobject()
    }
}

/// The table's own type would make a symbol longer than the kernel allows.
fn files_of(
    table: &mut dyn Iterator<Item = Attribute>,
    group: Group,
) -> impl Iterator<Item = File<Key>> + '_ {
    table
        .filter(move |attribute| attribute.group == group)
        .map(|attribute| File {
            name: attribute.name,
            mode: if attribute.readable { 0o444 } else { 0 }
                | if attribute.writable { 0o200 } else { 0 },
            key: Key::Engine(attribute),
        })
}

#[derive(Clone, Copy)]
enum Key {
    Engine(Attribute),
    Reattach,
}

struct CacheFiles(Arc<Kernel, Cache>, Arc<Kernel, Follower>);

impl Files for CacheFiles {
    type Key = Key;

    fn show(&self, file: &File<Key>, out: &mut (dyn fmt::Write + Send)) -> Result {
        // Whoever asks how the cache is doing may read its `size` and `ro` next.
        if file.name == "state" {
            self.1.follow();
        }
        match file.key {
            Key::Engine(attribute) => self.0.control(|| self.0.device.show(attribute, out)),
            Key::Reattach => Err(report::WRITE_ONLY),
        }
    }

    fn store(&self, file: &File<Key>, bytes: &[u8]) -> Result {
        let cache = &self.0;
        report::on_write(
            format_args!("{}/{}", cache.name.as_str(), file.name),
            bytes,
            |text| match file.key {
                Key::Engine(attribute) => {
                    cache.control(|| Device::store(&cache.device, attribute, text))
                }
                Key::Reattach => cache.reattach(text),
            },
        )
    }

    fn lock_class() -> Pin<&'static LockClassKey> {
        static_lock_class!()
    }
}
