// SPDX-License-Identifier: GPL-2.0

//! `/sys/block/rcacheN/rcache/`. The engine names the files, and parses and formats their values.

use super::last_error;
use crate::frontend::{gendisk::GenDisk, revalidate::Revalidator};
use crate::platform::Device;
use crate::sys::kernel::Kernel;
use crate::sys::sysfs::{Directory, File, Files, Kobject};
use core::{fmt, future::Future, pin::Pin};
use kernel::{static_lock_class, sync::LockClassKey};
use rcache_engine::control::{self, attributes, Attribute, Group};
use rcache_engine::{mem::Arc, Result};

/// What the sysfs files need from the cache that they belong to.
pub(crate) trait AttributeTarget: Send + Sync + 'static {
    /// The cache's name, `rcacheN`.
    fn name(&self) -> &str;

    fn device(&self) -> &Device;

    /// Runs the future that `operation` returns. A signal or the cache's removal cancels the future.
    fn control<F: Future<Output = Result>>(&self, operation: impl FnOnce() -> F) -> Result;

    /// Replaces a backing device that has gone with the device at `path`, which must be the same disk.
    fn reattach(&self, path: &str) -> Result;
}

/// The two sysfs directories of one cache: `rcache/` and `rcache/stats/`.
pub(crate) struct Attributes<C: AttributeTarget> {
    _stats: Directory<CacheFiles<C>>,
    main: Directory<CacheFiles<C>>,
}

impl<C: AttributeTarget> Attributes<C> {
    pub(crate) fn new(disk: &GenDisk, cache: &Arc<Kernel, C>) -> Result<Self> {
        let reattach = File {
            name: "reattach",
            mode: 0o200,
            key: Key::Reattach,
        };
        let files = files_of(Group::Device).chain([reattach]);
        let cache_files = || CacheFiles(cache.clone(), disk.revalidator().clone());
        let main = Directory::new(disk.kobject(), c"rcache", cache_files(), files)?;
        let _stats = Directory::new(
            main.kobject(),
            c"stats",
            cache_files(),
            files_of(Group::Stats),
        )?;
        Ok(Self { _stats, main })
    }

    /// The kobject of the directory `rcache/`.
    pub(crate) fn kobject(&self) -> &Kobject {
        self.main.kobject()
    }
}

fn files_of(group: Group) -> impl Iterator<Item = File<Key>> {
    attributes()
        .filter(move |attribute| attribute.group == group)
        .map(|attribute| File {
            name: attribute.name,
            mode: match (attribute.readable, attribute.private) {
                (false, _) => 0,
                (true, true) => 0o400,
                (true, false) => 0o444,
            } | if attribute.writable { 0o200 } else { 0 },
            key: Key::Engine(attribute),
        })
}

#[derive(Clone, Copy)]
enum Key {
    Engine(Attribute),
    Reattach,
}

struct CacheFiles<C: AttributeTarget>(Arc<Kernel, C>, Arc<Kernel, Revalidator>);

impl<C: AttributeTarget> Files for CacheFiles<C> {
    type Key = Key;

    fn show(&self, file: &File<Key>, out: &mut (dyn fmt::Write + Send)) -> Result {
        // A program that reads `state` may read the block device's `size` and `ro` next, so bring those up to
        // date.
        if file.name == "state" {
            self.1.revalidate();
        }
        match file.key {
            Key::Engine(attribute) => self
                .0
                .control(|| control::show(self.0.device(), attribute, out)),
            Key::Reattach => Err(last_error::WRITE_ONLY),
        }
    }

    fn store(&self, file: &File<Key>, bytes: &[u8]) -> Result {
        let cache = &self.0;
        last_error::on_write(
            format_args!("{}/{}", cache.name(), file.name),
            bytes,
            |text| match file.key {
                Key::Engine(attribute) => {
                    cache.control(|| control::store(cache.device(), attribute, text))
                }
                Key::Reattach => cache.reattach(text),
            },
        )
    }

    fn lock_class() -> Pin<&'static LockClassKey> {
        static_lock_class!()
    }
}
