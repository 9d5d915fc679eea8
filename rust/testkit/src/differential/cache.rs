//! A cache, or the dm-linear device that stands in for it.

use anyhow::{Context, Result};

use super::layer::Volume;
use super::system::{fresh_name, read, retry, write, Node, Undo};

pub struct Cache {
    pub node: Node,
    /// The dm-linear stand-in and its teardown, or `None` for a real cache.
    linear: Option<(Volume, Undo)>,
}

/// Writes to a sysfs file of rcache. If the write is refused, adds `last_error` to the error.
fn tell(path: impl AsRef<std::path::Path>, value: &str) -> Result<()> {
    write(path, value).with_context(|| read("/sys/kernel/rcache/last_error").unwrap_or_default())
}

impl Cache {
    pub fn create(backing: &Node, options: &str, is_real: bool) -> Result<Self> {
        if !is_real {
            let mut undo = Undo::default();
            let volume = Volume::new(backing, 0, backing.sectors()?, &mut undo)?;
            return Ok(Self {
                node: volume.node.clone(),
                linear: Some((volume, undo)),
            });
        }
        let id = fresh_name("").parse::<u32>()? % 4096;
        tell(
            "/sys/kernel/rcache/create",
            &format!("backing={backing} id={id} {options}"),
        )?;
        Ok(Self {
            node: Node(format!("rcache{id}")),
            linear: None,
        })
    }

    /// Reads a sysfs file of the cache. Returns `None` for the dm-linear stand-in, which has no such files.
    pub fn get(&self, name: &str) -> Option<String> {
        read(self.node.file("rcache").join(name)).ok()
    }

    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        match self.linear {
            Some(_) => Ok(()),
            None => tell(self.node.file("rcache").join(name), value),
        }
    }

    /// Does what an operator must do after `backing` has been resized or, with `is_back`, replugged: reloads the
    /// dm-linear table, or reattaches a replugged disk to rcache. rcache detects a resize by itself.
    pub fn follow(&mut self, backing: &Node, is_back: bool) -> Result<()> {
        match &mut self.linear {
            Some((volume, _)) => {
                (volume.lower, volume.sectors) = (backing.clone(), backing.sectors()?);
                // Release the old disk first. A replugged disk may have the same device number, and the device mapper
                // would then reuse its stale handle.
                is_back.then(|| volume.cut_off()).transpose()?;
                volume.restore()
            }
            None if is_back => self.set("reattach", &backing.to_string()),
            None => Ok(()),
        }
    }

    pub fn remove(self, force: bool) -> Result<()> {
        let Some((_, mut undo)) = self.linear else {
            let line = format!("{}{}", self.node.0, if force { " force" } else { "" });
            // Retry only on `EBUSY`: io_uring and nvmet close the device asynchronously.
            return retry(|| match tell("/sys/kernel/rcache/remove", &line) {
                Err(error)
                    if error.downcast_ref().and_then(std::io::Error::raw_os_error)
                        == Some(libc::EBUSY) =>
                {
                    Err(error)
                }
                result => Ok(result),
            })?;
        };
        undo.run()
    }
}
