// SPDX-License-Identifier: GPL-2.0

//! What sysfs does for a device, on any platform.

use crate::Machine;
use rcache_engine::control::{self, Attribute, Options};
use rcache_engine::{mem::Arc, Device, Kind, ManagedPool, Platform, Result};

/// A handle of a device.
pub type Cache<P> = Arc<P, Device<P>>;

/// Caches `disk` in a pool of its own. `options` are those of `create`, without `backing=`.
pub async fn create<P: Machine>(disk: P::Disk, options: &str) -> Result<Cache<P>> {
    let size = Options::parse(&format!("backing=disk {options}"))?.size;
    let size = size.ok_or(Kind::Invalid.because("size= is missing"))?;
    let pool = ManagedPool::open("", size, P::can_spare)?;
    let device = join(&pool, disk, options).await;
    if device.is_err() {
        pool.close().await;
    }
    device
}

/// Caches `disk` in `pool`. `options` are those of `create`, without `backing=` and `pool=`.
pub async fn join<P: Platform>(
    pool: &Arc<P, ManagedPool<P>>,
    disk: P::Disk,
    options: &str,
) -> Result<Cache<P>> {
    let text = format!("backing=disk pool=any {options}");
    let options = Options::parse(&text)?;
    Box::pin(Device::open(
        options.id.unwrap_or(0),
        pool,
        disk,
        &options,
        0,
    ))
    .await
}

/// Closes `device` and its pool, of which it is the last member.
pub async fn remove<P: Platform>(device: Cache<P>) {
    Box::pin(device.close()).await;
    device.pool().close().await;
}

/// Reads the attribute `name`, without its last newline.
pub async fn show<P: Platform>(device: &Device<P>, name: &str) -> Result<String> {
    let mut text = String::new();
    Box::pin(control::show(device, Attribute::named(name)?, &mut text)).await?;
    text.truncate(text.trim_end_matches('\n').len());
    Ok(text)
}

/// Writes the attribute `name`.
pub async fn store<P: Platform>(device: &Cache<P>, name: &str, text: &str) -> Result {
    Box::pin(control::store(device, Attribute::named(name)?, text)).await
}
