//! A cache, or the dm-linear device that stands in for it.

use anyhow::{Context, Result};

use super::layer::Volume;
use super::system::{fresh_name, read, retry, write, Node, Undo};

pub struct Cache {
    pub node: Node,
    /// The stand-in.
    linear: Option<(Volume, Undo)>,
}

/// Writes to a file of rcache's, and adds the cause of a refusal.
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

    /// One of its files. The stand-in has none.
    pub fn get(&self, name: &str) -> Option<String> {
        read(self.node.file("rcache").join(name)).ok()
    }

    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        match self.linear {
            Some(_) => Ok(()),
            None => tell(self.node.file("rcache").join(name), value),
        }
    }

    /// Does what an operator has to once `backing` has a new size, or has come back.
    pub fn follow(&mut self, backing: &Node, is_back: bool) -> Result<()> {
        match &mut self.linear {
            Some((volume, _)) => {
                (volume.lower, volume.sectors) = (backing.clone(), backing.sectors()?);
                // A device that has come back may have the number of the one that the table holds.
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
            // A ring or an export closes the device in the background. Any other refusal is final.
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
