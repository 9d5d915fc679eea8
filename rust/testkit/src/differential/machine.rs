//! The device stack of one run, from the disk up to the jobs' target.

use std::sync::Arc;

use anyhow::{ensure, Context, Result};

use super::cache::Cache;
use super::disk::Disk;
use super::layer::{self, Volume, ROOM};
use super::script::{Layer, Script};
use super::system::{Node, Undo};
use super::target::{self, Memory, Target};

/// The size of the mirror device and of the tier device: 10 MiB. A mirror's log needs at least 9 MiB.
const MEMBER_SECTORS: u64 = 10 << 11;

/// Whether the `create` option `option` belongs to the pool rather than to one cache.
fn is_pool_wide(option: &str) -> bool {
    option.starts_with("size=") || option.starts_with("policy=")
}

pub struct Machine<'a> {
    script: &'a Script,
    /// Whether the caches are rcache devices rather than dm-linear stand-ins.
    pub caches: bool,
    pub disk: Disk,
    /// The volumes below the cache, from the disk up. Faults are injected by replacing their tables.
    pub volumes: Vec<Volume>,
    /// The devices whose page cache a loop device writes to.
    pub buffers: Vec<Node>,
    pub backing: Node,
    pub neighbour: Node,
    /// An uncached volume on the same device as the lowest volume.
    other_volume: Option<Volume>,
    pub log: Option<Volume>,
    pub tier: Option<Volume>,
    pub cache: Option<Cache>,
    pub target: Option<Arc<Target>>,
    /// Whether the next `create_cache` attaches the mirror, and through which sysfs file it adds the tier.
    has_mirror: bool,
    tier_setting: Option<&'static str>,
    memory: Memory,
    below: Undo,
    above: Undo,
}

impl<'a> Machine<'a> {
    /// Creates the disk and the layers below the cache, and the mirror and tier devices.
    pub fn new(script: &'a Script, caches: bool) -> Result<Self> {
        let (mut below, options) = (Undo::default(), script.disk());
        let disk = Disk::new(&options, &mut below)?;
        let (mut backing, mut neighbour) = (disk.node.clone(), disk.node.clone());
        let (mut volumes, mut buffers, mut other_volume) = (Vec::new(), Vec::new(), None);
        for layer in script.below() {
            if layer == Layer::Loop {
                buffers.push(backing.clone());
            }
            backing = if layer == Layer::Volume {
                let volume = Volume::within(&backing, &mut below)?;
                if volumes.is_empty() {
                    let other = Volume::new(&backing, backing.sectors()? - ROOM, ROOM, &mut below)?;
                    neighbour = other_volume.insert(other).node.clone();
                }
                volumes.push(volume.clone());
                volume.node
            } else {
                layer::stack(layer, &backing, &options, caches, &mut below)?
            };
        }
        if script.sets("pool", "shared") {
            let is_for_pool = |it: &&String| it.starts_with("pool=") || is_pool_wide(it);
            let shared = script.cache_options().iter().filter(is_for_pool);
            let shared = Vec::from_iter(shared.cloned()).join(" ");
            let other = Cache::create(&Disk::spare(false, &mut below)?, &shared, caches)?;
            neighbour = other.node.clone();
            below.push(move || other.remove(false));
        }
        let mut member = |is_used: bool| {
            let make = || {
                Volume::new(
                    &Disk::spare(false, &mut below)?,
                    0,
                    MEMBER_SECTORS,
                    &mut below,
                )
            };
            (is_used && caches).then(make).transpose()
        };
        let log = member(script.sets("mirror", "log"))?;
        let tier =
            member(script.sets("tier_add", "tier") || script.sets("tier_add_persistent", "tier"))?;
        Ok(Self {
            script,
            caches,
            disk,
            volumes,
            buffers,
            backing,
            neighbour,
            other_volume,
            log,
            tier,
            cache: None,
            target: None,
            has_mirror: script.cache_options().iter().any(|it| it == "mirror=log"),
            tier_setting: None,
            memory: Memory::new(),
            below,
            above: Undo::default(),
        })
    }

    pub fn cache(&mut self) -> Result<&mut Cache> {
        self.cache.as_mut().context("there is no cache")
    }

    /// The volume directly below the cache.
    pub fn top_volume(&mut self) -> Result<&mut Volume> {
        let backing = &self.backing;
        self.volumes
            .last_mut()
            .filter(|it| it.node == *backing)
            .context("the cache is not on a volume")
    }

    /// Returns the device's path if `word` is `log` or `tier` and that device exists, and otherwise `word` itself.
    pub fn resolve(&self, word: &str) -> String {
        match (word, &self.log, &self.tier) {
            ("log", Some(volume), _) | ("tier", _, Some(volume)) => volume.node.to_string(),
            _ => word.into(),
        }
    }

    pub fn create_cache(&mut self, recovers: bool) -> Result<()> {
        // A shared pool already exists, and `set` may have changed its size or policy, so leave those options out.
        let is_shared = self.script.sets("pool", "shared");
        let is_own = |it: &&String| !(it.starts_with("mirror=") || is_shared && is_pool_wide(it));
        let mut options =
            Vec::from_iter(self.script.cache_options().iter().filter(is_own).cloned());
        if self.has_mirror {
            options.push(format!(
                "mirror={} recover={}",
                self.resolve("log"),
                u8::from(recovers)
            ));
        }
        let cache = Cache::create(&self.backing, &options.join(" "), self.caches)?;
        if let Some(setting) = self.tier_setting {
            cache.set(setting, &self.resolve("tier"))?;
        }
        self.cache = Some(cache);
        Ok(())
    }

    pub fn remove_cache(&mut self, force: bool) -> Result<()> {
        let cache = self.cache.take().context("there is no cache")?;
        self.has_mirror = cache.get("mirror").is_some_and(|mirror| mirror != "none");
        let media = cache.get("tier_media").filter(|media| !media.is_empty());
        self.tier_setting = media.map(|it| {
            if it.contains("persistent") {
                "tier_add_persistent"
            } else {
                "tier_add"
            }
        });
        cache.remove(force)
    }

    /// Builds the layers above the cache, and opens the target. If `bottom` is given, builds on that device instead of
    /// the cache.
    pub fn open(&mut self, bottom: Option<&Node>, formats: bool) -> Result<()> {
        let mut node = match bottom {
            Some(node) => node.clone(),
            None => self.cache()?.node.clone(),
        };
        for layer in self.script.above() {
            node = layer::stack(
                layer,
                &node,
                &self.script.disk(),
                self.caches,
                &mut self.above,
            )?;
        }
        if formats {
            target::format(self.script.surface(), &node)?;
        }
        self.target =
            Some(Target::open(self.script.surface(), &node, &self.memory, &mut self.above)?.into());
        Ok(())
    }

    pub fn close(&mut self) -> Result<()> {
        ensure!(
            self.target
                .take()
                .is_none_or(|target| Arc::strong_count(&target) == 1),
            "a job is still running"
        );
        self.above.run()
    }

    /// Drops the contents of the disk's volatile write cache. The volume below the cache must have been cut off.
    pub fn cut_power(&mut self) -> Result<()> {
        self.other_volume.iter().try_for_each(Volume::cut_off)?;
        self.disk.replug()?;
        self.other_volume.iter().try_for_each(Volume::restore)
    }

    /// Creates a blank disk with the backing device's block size. The disk lasts until `dismantle`.
    pub fn spare(&mut self) -> Result<Node> {
        Disk::spare(self.backing.block_bytes()? == 4096, &mut self.below)
    }

    pub fn dismantle(mut self) -> Result<()> {
        self.below.run()
    }
}
