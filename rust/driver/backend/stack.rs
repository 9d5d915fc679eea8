// SPDX-License-Identifier: GPL-2.0

//! Examines the stack of devices below a disk, by following the `slaves` directories in sysfs.

use crate::sys::file::{read_directory, read_file};
use crate::sys::text::{Name, Text};
use kernel::alloc::{flags::GFP_KERNEL, KVec};
use kernel::pr_warn;
use rcache_engine::{Error, Kind, Result};

/// Devices more than this many levels below the disk are not examined.
const MAX_DEPTH: u32 = 32;

fn path(disk: &str, file: &str) -> Text<96> {
    Text::of(format_args!("/sys/class/block/{disk}/{file}"))
}

fn starts_with(disk: &str, file: &str, start: &[u8]) -> bool {
    read_file(path(disk, file).as_c_str(), &mut [0; 16]).is_some_and(|text| text.starts_with(start))
}

/// One device of a stack.
struct Layer {
    name: Name,
    depth: u32,
    /// Whether the device was examined and has no slaves.
    is_lowest: bool,
}

/// Lists `disk` and the devices below it, each once. The slaves of a device are listed only if `descends`
/// returns `true` for that device.
fn layers(disk: &str, descends: impl Fn(&str) -> bool) -> Result<KVec<Layer>> {
    let (mut layers, mut next) = (KVec::<Layer>::new(), 0);
    let add = |layers: &mut KVec<Layer>, name: &str, depth| {
        let (name, is_lowest) = (Name::of(format_args!("{name}")), false);
        let is_known = layers.iter().any(|layer| layer.name == name);
        is_known
            || layers
                .push(
                    Layer {
                        name,
                        depth,
                        is_lowest,
                    },
                    GFP_KERNEL,
                )
                .is_ok()
    };
    let mut is_complete = add(&mut layers, disk, 0);
    while let Some(&Layer { name, depth, .. }) = layers.get(next) {
        if depth < MAX_DEPTH && descends(name.as_str()) {
            let (mut is_lowest, is_partition) =
                (true, starts_with(name.as_str(), "partition", b""));
            let slaves = path(
                name.as_str(),
                if is_partition { "../slaves" } else { "slaves" },
            );
            read_directory(slaves.as_c_str(), &mut |below| {
                is_lowest = false;
                is_complete &= add(&mut layers, below, depth + 1);
            });
            if let Some(layer) = layers.get_mut(next) {
                layer.is_lowest = is_lowest;
            }
        }
        next += 1;
    }
    is_complete.then_some(layers).ok_or(Error::NO_MEMORY)
}

fn any_layer(disk: &str, wanted: impl Fn(&str) -> bool) -> Result<bool> {
    Ok(layers(disk, |_| true)?
        .iter()
        .any(|layer| wanted(layer.name.as_str())))
}

/// Whether `disk`, or a device below it, is a suspended device of the device mapper.
pub(crate) fn is_suspended(disk: &str) -> bool {
    any_layer(disk, |layer| starts_with(layer, "dm/suspended", b"1")).unwrap_or(false)
}

/// Whether `disk` is an encrypting device made by cryptsetup. Its verity, integrity and helper devices do not
/// count.
fn encrypts(disk: &str) -> bool {
    let is = |kind: &[u8]| starts_with(disk, "dm/uuid", kind);
    is(b"CRYPT-") && !is(b"CRYPT-VERITY") && !is(b"CRYPT-INTEGRITY") && !is(b"CRYPT-SUBDEV")
}

/// Whether `disk`, or a device below it, is reached by NBD or NVMe over Fabrics.
pub(crate) fn is_remote(disk: &str) -> bool {
    let is_on_fabric = |layer: &str| {
        starts_with(layer, "device/model", b"rcache memory")
            || starts_with(layer, "device/transport", b"")
                && !starts_with(layer, "device/transport", b"pcie")
    };
    any_layer(disk, |layer| {
        layer.starts_with("nbd") || is_on_fabric(layer)
    })
    .unwrap_or(false)
}

pub(crate) fn is_local_ram(disk: &str) -> bool {
    matches!(
        disk.trim_end_matches(|c: char| c.is_ascii_digit()),
        "ram" | "zram"
    )
}

/// Refuses `aux_device` as a tier device or mirror for `disk` if it is stacked on that disk's cache, or if it
/// would store data of an encrypted disk unencrypted. An unencrypted mirror that `is_replayed` gets only a
/// warning.
#[inline(never)] // The caller also opens the device, and cannot spare the stack for both.
pub(crate) fn check_aux_device(disk: &str, aux_device: &str, is_replayed: bool) -> Result {
    // A write to such a device would wait for the cache, which in turn waits for that write.
    if any_layer(aux_device, |layer| {
        layer.starts_with("rcache") && any_layer(layer, |below| below == disk) == Ok(true)
    })? {
        return Err(Kind::Invalid.because("a tier or a mirror cannot lie on top of its own cache"));
    }
    let is_unencrypted = |layer: &Layer| layer.is_lowest && !is_local_ram(layer.name.as_str());
    if any_layer(disk, encrypts)?
        && layers(aux_device, |layer| !encrypts(layer))?
            .iter()
            .any(is_unencrypted)
    {
        if !is_replayed {
            return Err(Kind::Invalid.because(
                "the disk is encrypted and this device is not; encrypt it too, or put the cache below the encryption",
            ));
        }
        pr_warn!(
            "{} is not encrypted, but its disk is; detach it after the replay\n",
            aux_device
        );
    }
    Ok(())
}
