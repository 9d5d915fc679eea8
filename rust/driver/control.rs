// SPDX-License-Identifier: GPL-2.0

//! `/sys/kernel/rcache/`, with the files `create`, `remove` and `last_error`.

use crate::cache::{last_error, registry};
use crate::sys::sysfs::{Directory, File, Files, Kobject};
use core::{fmt, pin::Pin};
use kernel::{static_lock_class, sync::LockClassKey};
use rcache_engine::{control::Options, Kind, Result};

/// Handles reads and writes of the files in `/sys/kernel/rcache/`.
pub(crate) struct Control;

#[derive(Clone, Copy)]
pub(crate) enum Key {
    Create,
    Remove,
    LastError,
}

pub(crate) fn directory() -> Result<Directory<Control>> {
    let file = |name, mode, key| File { name, mode, key };
    let files = [
        file("create", 0o200, Key::Create),
        file("remove", 0o200, Key::Remove),
        file("last_error", 0o400, Key::LastError),
    ];
    Directory::new(Kobject::kernel(), c"rcache", Control, files.into_iter())
}

impl Files for Control {
    type Key = Key;

    fn show(&self, file: &File<Key>, out: &mut (dyn fmt::Write + Send)) -> Result {
        match file.key {
            Key::LastError => last_error::show_last_error(out),
            Key::Create | Key::Remove => Err(last_error::WRITE_ONLY),
        }
    }

    fn store(&self, file: &File<Key>, bytes: &[u8]) -> Result {
        last_error::on_write(format_args!("{}", file.name), bytes, |text| {
            match file.key {
                Key::Create => registry::create(&Options::parse(text)?),
                Key::Remove => remove(text),
                Key::LastError => Err(Kind::Invalid.because("this attribute is read only")),
            }
        })
    }

    fn lock_class() -> Pin<&'static LockClassKey> {
        static_lock_class!()
    }
}

fn remove(text: &str) -> Result {
    let mut words = text.split_whitespace();
    let (name, force) = match (words.next(), words.next(), words.next()) {
        (Some(name), None, _) => (name, false),
        (Some(name), Some("force"), None) => (name, true),
        _ => return Err(Kind::Invalid.because("expected \"rcacheN\" or \"rcacheN force\"")),
    };
    registry::remove(name.strip_prefix("/dev/").unwrap_or(name), force)
}
