// SPDX-License-Identifier: GPL-2.0

//! The server's side: exports. An export is a RAM disk that the kernel's NVMe target (nvmet) serves
//! on one listening address.
//!
//! The list of exports is read from configfs. A subsystem's NQN, serial number and namespace UUID
//! are derived from the address, so that clients recognise the export after the server has
//! restarted.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use uuid::Uuid;

use super::address::{Address, Socket};
use super::client::Credentials;
use super::history::{EarlierContents, HistoryFile};
use super::{published, ram_disk, read_secret, NQN_PREFIX};
use crate::base::error::{fail, warn, HintOn};
use crate::base::host;
use crate::base::size::{human, Size, MIB};
use crate::stored::mirror_log::LogState;
use crate::system::block::Block;

const CONFIGFS: &str = "/sys/kernel/config";
pub const MIN_EXPORT_BYTES: u64 = 2 * MIB;

/// The settings that a user has asked for, for one export.
#[derive(Debug, PartialEq)]
pub struct ExportSpec {
    pub listen: Address,
    /// The size of the RAM disk. It may be left out if the export exists already.
    pub size: Option<Size>,
    /// The NQNs of hosts to admit.
    pub allow: Vec<String>,
    pub allow_any_host: bool,
    pub credentials: Credentials,
}

/// An existing export.
pub struct Export {
    pub socket: Socket,
    pub nqn: String,
    port: PathBuf,
}

fn nvmet(dir: &str) -> PathBuf {
    host::path(CONFIGFS).join("nvmet").join(dir)
}

fn make_dir(dir: &Path) -> Result<()> {
    Ok(fs::create_dir_all(dir).map_err(|error| host::failure("create", dir, &error))?)
}

/// Removes a configfs item or link, if it is there.
fn remove(path: &Path) -> Result<()> {
    let removed = match fs::symlink_metadata(path) {
        Ok(meta) if meta.is_symlink() => fs::remove_file(path),
        Ok(_) => fs::remove_dir(path),
        Err(_) => Ok(()),
    };
    Ok(removed.map_err(|error| host::failure("remove", path, &error))?)
}

fn load_target(transport: &str) -> Result<()> {
    host::modprobe(&[&format!("nvmet-{transport}")])?;
    if !nvmet("ports").exists() {
        host::run("mount", "mount", &["-t", "configfs", "configfs", CONFIGFS])?;
    }
    Ok(())
}

fn port_socket(port: &Path) -> Option<Socket> {
    let field = |name| host::read(port.join(name)).ok();
    Socket::from_fields(
        &field("addr_trtype")?,
        &field("addr_traddr")?,
        &field("addr_trsvcid")?,
    )
}

/// The end of the NQN of the subsystem that listens on `socket`.
fn nqn_suffix(socket: Socket) -> String {
    format!(
        ":{}:{}:{}",
        socket.transport,
        socket.at.ip(),
        socket.at.port()
    )
}

/// Returns the NQN for an export on `socket`. A client treats subsystems with equal NQNs as paths
/// to one disk. Many servers may listen on a wildcard address such as 0.0.0.0, so the NQN then
/// includes the host name.
fn nqn_for(socket: Socket) -> Result<String> {
    let server = match socket.at.ip().is_unspecified() {
        true => format!(
            "host-{}",
            host::read(host::path("/proc/sys/kernel/hostname"))?
        ),
        false => "memory".into(),
    };
    Ok(format!("{NQN_PREFIX}{server}{}", nqn_suffix(socket)))
}

impl Export {
    pub fn all() -> Vec<Self> {
        let subsystems = host::names(nvmet("subsystems"));
        let exports = host::names(nvmet("ports")).into_iter().filter_map(|id| {
            let port = nvmet("ports").join(id);
            let socket = port_socket(&port)?;
            let ours =
                |nqn: &&String| nqn.starts_with(NQN_PREFIX) && nqn.ends_with(&nqn_suffix(socket));
            Some(Self {
                socket,
                nqn: subsystems.iter().find(ours)?.clone(),
                port,
            })
        });
        exports.collect()
    }

    pub fn at(socket: Socket) -> Option<Self> {
        Self::all()
            .into_iter()
            .find(|export| export.socket == socket)
    }

    pub fn of(block: &Block) -> Option<Self> {
        Self::all()
            .into_iter()
            .find(|export| export.block().is_ok_and(|own| own == *block))
    }

    fn subsystem(&self) -> PathBuf {
        nvmet("subsystems").join(&self.nqn)
    }

    fn namespace(&self) -> PathBuf {
        self.subsystem().join("namespaces/1")
    }

    fn link(&self) -> PathBuf {
        self.port.join("subsystems").join(&self.nqn)
    }

    /// The RAM disk, as this machine sees it.
    pub fn block(&self) -> Result<Block> {
        Block::open(Path::new(&host::read(
            self.namespace().join("device_path"),
        )?))
    }

    pub fn hosts(&self) -> Vec<String> {
        host::names(self.subsystem().join("allowed_hosts"))
    }

    pub fn allows_any_host(&self) -> bool {
        host::read(self.subsystem().join("attr_allow_any_host")).is_ok_and(|flag| flag == "1")
    }

    pub fn uses_tls(&self) -> bool {
        host::read(self.port.join("addr_tsas")).is_ok_and(|security| security == "tls1.3")
    }

    pub fn is_offered(&self) -> bool {
        self.link().is_symlink()
    }

    /// Creates the export if it does not exist, admits the hosts in `spec`, and starts listening.
    pub fn serve(spec: &ExportSpec) -> Result<Self> {
        let socket = spec.listen.resolve()?;
        if spec.allow_any_host && spec.credentials.key_file.is_some() {
            fail!("a key is checked only for named hosts"; "name the hosts that may connect");
        }
        if spec.credentials.tls && socket.transport != "tcp" {
            fail!("TLS is for TCP only"; "listen on tcp://{}", socket.at);
        }
        if let Some(export) = Self::at(socket) {
            export.check_unchanged(spec)?;
            return export
                .admit(spec)
                .and_then(|()| export.offer())
                .map(|()| export);
        }
        let bytes = affordable_bytes(spec)?;
        load_target(socket.transport)?;
        let mut ports = (1..=u16::MAX).map(|id| nvmet("ports").join(id.to_string()));
        let port = ports
            .find(|port| !port.exists())
            .context("nvmet has no free port")?;
        let export = Self {
            socket,
            nqn: nqn_for(socket)?,
            port,
        };
        let disk = ram_disk::create(bytes)?;
        let built = export.build(&disk, spec.credentials.tls);
        export
            .note_creation()
            .unwrap_or_else(warn_of_outdated_history);
        if let Err(error) = built
            .and_then(|()| export.admit(spec))
            .and_then(|()| export.offer())
        {
            export
                .note_end(&disk)
                .unwrap_or_else(warn_of_outdated_history);
            export
                .dismantle()
                .and_then(|()| ram_disk::destroy(&disk))
                .unwrap_or_else(warn);
            return Err(error);
        }
        Ok(export)
    }

    fn check_unchanged(&self, spec: &ExportSpec) -> Result<()> {
        let (socket, bytes) = (self.socket, self.block()?.span()?.length);
        let stop = format!("stop it first, which drops its contents: rcachectl serve-memory --listen {socket} --stop");
        let wanted = spec.size.map(Size::bytes).transpose()?;
        if wanted.is_some_and(|wanted| wanted / MIB != bytes / MIB) {
            fail!("{socket} already serves {}", human(bytes); "{stop}");
        }
        if spec.credentials.tls && !self.uses_tls() {
            fail!("{socket} already listens without TLS"; "{stop}");
        }
        Ok(())
    }

    fn build(&self, disk: &Path, tls: bool) -> Result<()> {
        let uuid = Uuid::new_v5(&Uuid::NAMESPACE_OID, self.nqn.as_bytes());
        make_dir(&self.subsystem())?;
        host::write(self.subsystem().join("attr_model"), "rcache memory")?;
        host::write(
            self.subsystem().join("attr_serial"),
            &uuid.simple().to_string()[..20],
        )?;

        make_dir(&self.namespace())?;
        host::write(
            self.namespace().join("device_path"),
            &disk.to_string_lossy(),
        )?;
        host::write(self.namespace().join("device_uuid"), &uuid.to_string())?;

        let Socket { transport, at } = self.socket;
        make_dir(&self.port)?;
        host::write(self.port.join("addr_trtype"), transport)?;
        host::write(
            self.port.join("addr_adrfam"),
            if at.is_ipv4() { "ipv4" } else { "ipv6" },
        )?;
        host::write(self.port.join("addr_traddr"), &at.ip().to_string())?;
        host::write(self.port.join("addr_trsvcid"), &at.port().to_string())?;
        if tls {
            host::write(self.port.join("addr_tsas"), "tls1.3")?;
        }
        Ok(())
    }

    fn admit(&self, spec: &ExportSpec) -> Result<()> {
        let Credentials {
            key_file,
            server_key_file,
            ..
        } = &spec.credentials;
        if key_file.is_some() && spec.allow.is_empty() {
            fail!("a key belongs to a host"; "name the host that holds it");
        }
        if spec.allow_any_host || !spec.allow.is_empty() {
            let flag = if spec.allow_any_host { "1" } else { "0" };
            host::write(self.subsystem().join("attr_allow_any_host"), flag).hint_on(
                libc::EINVAL,
                "the export admits named hosts; stop it first, which drops its contents",
            )?;
        }
        let mut secrets = Vec::new();
        for (attribute, file) in [
            ("dhchap_key", key_file),
            ("dhchap_ctrl_key", server_key_file),
        ] {
            if let Some(file) = file {
                secrets.push((attribute, read_secret(file)?));
            }
        }
        for nqn in &spec.allow {
            let entry = nvmet("hosts").join(nqn);
            make_dir(&entry)?;
            for (attribute, secret) in &secrets {
                host::write(entry.join(attribute), secret)?;
            }
            let link = self.subsystem().join("allowed_hosts").join(nqn);
            if !link.is_symlink() {
                symlink(&entry, &link).map_err(|error| host::failure("create", &link, &error))?;
            }
        }
        Ok(())
    }

    fn note_creation(&self) -> Result<()> {
        let mut history = HistoryFile::open_or(self.socket, EarlierContents::New)?;
        history.note_creation();
        history.save()
    }

    /// Records in the history that a client may now write a log to the export. If the export is not
    /// listening yet and had earlier contents, also publishes the history in it, for the partner to
    /// read.
    fn note_offer(&self) -> Result<()> {
        let mut history = HistoryFile::open(self.socket)?;
        history.may_hold_log = true;
        history.save()?;
        if self.is_offered() || history.earlier_contents == EarlierContents::New {
            return Ok(());
        }
        published::write(&self.block()?.node(), &history)
    }

    /// Records in the history whether freeing the RAM `disk` loses a log with writes. No client may
    /// be able to reach the disk any more.
    fn note_end(&self, disk: &Path) -> Result<()> {
        let mut history = HistoryFile::open(self.socket)?;
        match LogState::read(disk) {
            Ok(log) => history.note_end(log.as_ref()),
            Err(_) => history.earlier_contents = EarlierContents::Lost,
        }
        history.save()
    }

    /// Enables the namespace and starts listening, unless the export is listening already.
    pub fn offer(&self) -> Result<()> {
        self.note_offer().unwrap_or_else(warn_of_outdated_history);
        if self.is_offered() {
            return Ok(());
        }
        host::write(self.namespace().join("enable"), "1")?;
        symlink(self.subsystem(), self.link())
            .map_err(|error| {
                host::failure("listen on", Path::new(&self.socket.to_string()), &error)
            })
            .hint_on(
                libc::EADDRNOTAVAIL,
                "give one of this machine's addresses; see ip address",
            )
            .hint_on(
                libc::ENODEV,
                "no RDMA device has this address; see rdma link",
            )
            .hint_on(libc::EADDRINUSE, "choose another port, as in ADDRESS:4421")?;
        Ok(())
    }

    /// Stops listening and disables the namespace, but keeps the RAM disk's contents. No client's
    /// write reaches the RAM disk after this returns.
    pub fn withdraw(&self) -> Result<()> {
        remove(&self.link())?;
        if self.namespace().exists() {
            // Disabling the namespace waits for the requests in flight.
            host::write(self.namespace().join("enable"), "0")?;
        }
        Ok(())
    }

    fn dismantle(&self) -> Result<()> {
        self.withdraw()?;
        for nqn in self.hosts() {
            remove(&self.subsystem().join("allowed_hosts").join(&nqn))?;
            // Ignore a failure: nvmet refuses to remove a host that another subsystem still admits.
            let _ = remove(&nvmet("hosts").join(nqn));
        }
        [self.namespace(), self.subsystem(), self.port.clone()]
            .iter()
            .try_for_each(|dir| remove(dir))
    }

    /// Ends the export and frees its memory.
    pub fn destroy(self) -> Result<()> {
        let disk = self.block()?.node();
        self.dismantle()?;
        self.note_end(&disk)
            .unwrap_or_else(warn_of_outdated_history);
        ram_disk::destroy(&disk)
    }
}

/// Reports a failure to update the history as a mere warning. A server that provides only tier
/// devices needs no history, and may have no writable disk to store one on.
fn warn_of_outdated_history(error: anyhow::Error) {
    warn(error.context("the export's history, which a pair needs, is not up to date"));
}

/// Returns the size of a new export in bytes, and fails if that much RAM is not available now. The
/// RAM disk allocates memory only as it is written, so it would not fail until much later.
fn affordable_bytes(spec: &ExportSpec) -> Result<u64> {
    let Some(size) = spec.size else {
        fail!("nothing is served on {} yet", spec.listen; "give a size, as in --size 8G");
    };
    let (bytes, available) = (size.bytes()?, host::memory("MemAvailable")?);
    if bytes < MIN_EXPORT_BYTES {
        fail!("{} is too small to serve", human(bytes); "give a size with a unit, as in 8G");
    }
    if bytes > available {
        fail!("cannot serve {}: only {} of RAM is available", human(bytes), human(available);
            "choose a smaller size");
    }
    Ok(bytes)
}

/// Checks the syntax of a host NQN. The NQN becomes a directory name in configfs, so it must not
/// contain `/`.
pub fn parse_host_nqn(text: &str) -> Result<String> {
    let nqn = text.trim();
    anyhow::ensure!(
        nqn.starts_with("nqn.") && nqn.len() <= 223 && !nqn.contains(['/', ' ']),
        "\"{text}\" is not a host NQN; the client has its own in /etc/nvme/hostnqn"
    );
    Ok(nqn.to_owned())
}
