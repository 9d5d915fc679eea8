// SPDX-License-Identifier: GPL-2.0

//! Reads and writes this machine's files, and runs its programs.

use std::fs::{self, File, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};
use std::{env, thread};

use anyhow::{Context, Result};

use super::error::{fail, Failure, HintOn};

/// The environment variable that names a directory to use in place of `/`, such as a copy of
/// another machine's sysfs.
const SYSROOT: &str = "RCACHECTL_SYSROOT";

/// Prefixes an absolute `path` with `$RCACHECTL_SYSROOT`, if that variable is set. Relative paths
/// stay as they are.
pub fn path(path: impl AsRef<Path>) -> PathBuf {
    let path = path.as_ref();
    match (env::var_os(SYSROOT), path.strip_prefix("/")) {
        (Some(root), Ok(relative)) => Path::new(&root).join(relative),
        _ => path.to_owned(),
    }
}

/// An error's text without "(os error N)".
pub fn reason(error: &io::Error) -> String {
    let text = error.to_string();
    text.split(" (os error").next().unwrap_or(&text).to_owned()
}

/// Builds the error "cannot VERB PATH: REASON". If permission was denied, it adds the hint to run
/// as root.
pub fn failure(verb: &str, path: &Path, error: &io::Error) -> Failure {
    let cause = format!("cannot {verb} {}: {}", path.display(), reason(error));
    let failure = Failure::os(cause, error.raw_os_error());
    match error.kind() {
        io::ErrorKind::PermissionDenied => failure.hint("run this command as root"),
        _ => failure,
    }
}

/// Reads a small text file, and trims the white space at both ends.
pub fn read(path: impl AsRef<Path>) -> Result<String, Failure> {
    let path = path.as_ref();
    let text = fs::read_to_string(path).map_err(|error| failure("read", path, &error))?;
    Ok(text.trim().to_owned())
}

pub fn read_number(path: impl AsRef<Path>) -> Result<u64> {
    let text = read(&path)?;
    text.parse()
        .with_context(|| format!("{} holds \"{text}\"", path.as_ref().display()))
}

pub fn open_attribute(path: &Path) -> Result<File, Failure> {
    let file = File::options().write(true).truncate(true).open(path);
    file.map_err(|error| failure("open", path, &error))
}

/// Writes `value` and a newline in a single `write` call, as sysfs requires. `EINTR` is returned
/// and not retried, and a short write gives `E2BIG`.
pub fn store(mut attribute: File, value: &str) -> io::Result<()> {
    let line = format!("{value}\n");
    match attribute.write(line.as_bytes())? {
        written if written == line.len() => Ok(()),
        _ => Err(io::Error::from_raw_os_error(libc::E2BIG)),
    }
}

/// Writes a sysfs or configfs attribute.
pub fn write(path: impl AsRef<Path>, value: &str) -> Result<(), Failure> {
    let path = path.as_ref();
    store(open_attribute(path)?, value).map_err(|error| failure("write", path, &error))
}

/// Replaces a file atomically: a crash leaves either the old contents or the new. The new file has
/// mode 0600.
pub fn replace(path: &Path, contents: &str) -> Result<()> {
    replace_with_mode(path, contents, 0o600)
}

/// Replaces a file atomically, and keeps its permissions. A new file gets mode 0644, so do not use
/// this for secrets.
pub fn replace_public(path: &Path, contents: &str) -> Result<()> {
    replace_with_mode(
        path,
        contents,
        fs::metadata(path).map_or(0o644, |old| old.mode()),
    )
}

/// Removes a file if it exists, and syncs its directory so that the removal survives a crash.
pub fn remove(path: &Path) -> Result<()> {
    let attempt = || {
        fs::remove_file(path)?;
        path.parent()
            .map_or(Ok(()), |dir| File::open(dir)?.sync_all())
    };
    match path.exists() {
        true => Ok(attempt().map_err(|error| failure("remove", path, &error))?),
        false => Ok(()),
    }
}

fn replace_with_mode(path: &Path, contents: &str, mode: u32) -> Result<()> {
    let attempt = || {
        let dir = path
            .parent()
            .filter(|dir| *dir != Path::new(""))
            .unwrap_or(Path::new("."));
        fs::create_dir_all(dir)?;
        let mut draft = path.as_os_str().to_owned();
        draft.push(".new");
        let _ = fs::remove_file(&draft);
        let mut file = File::options()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(&draft)?;
        file.set_permissions(Permissions::from_mode(mode))?;
        file.write_all(contents.as_bytes())?;
        file.sync_all()?;
        fs::rename(&draft, path)?;
        File::open(dir)?.sync_all()
    };
    Ok(attempt().map_err(|error| failure("write", path, &error))?)
}

/// Returns the sorted file names in `dir`. A directory that is missing or unreadable counts as
/// empty.
pub fn names(dir: impl AsRef<Path>) -> Vec<String> {
    let entries = fs::read_dir(dir).into_iter().flatten().flatten();
    let mut names: Vec<_> = entries
        .filter_map(|e| e.file_name().into_string().ok())
        .collect();
    names.sort();
    names
}

/// A field of `/proc/meminfo`, in bytes.
pub fn memory(field: &str) -> Result<u64> {
    let text = read(path("/proc/meminfo"))?;
    let value = text
        .lines()
        .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
    let kib = value.and_then(|value| value.split_whitespace().next()?.parse::<u64>().ok());
    Ok(kib.with_context(|| format!("/proc/meminfo has no {field}"))? * 1024)
}

/// The `PATH` for child processes: the caller's own, followed by `/usr/sbin` and `/sbin`.
pub fn search_path() -> String {
    let own = env::var("PATH").unwrap_or("/usr/bin".into());
    format!("{own}:/usr/sbin:/sbin")
}

/// Runs `program` and returns its standard output. If the program is missing, the error tells the
/// user to install the Debian `package`.
pub fn run(package: &str, program: &str, args: &[&str]) -> Result<String, Failure> {
    run_with_input(package, program, args, "")
}

/// Runs `program` with `input` on its standard input, and returns its standard output. `input` must
/// fit in a pipe's buffer, because it is all written before any output is read.
pub fn run_with_input(
    package: &str,
    program: &str,
    args: &[&str],
    input: &str,
) -> Result<String, Failure> {
    if env::var_os(SYSROOT).is_some() {
        fail!("cannot run {program} on another root"; "unset {SYSROOT}");
    }
    let mut command = Command::new(program);
    command.args(args).env("PATH", search_path());
    command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let output = command.spawn().and_then(|mut child| {
        if let Some(stdin) = &mut child.stdin {
            stdin.write_all(input.as_bytes())?;
        }
        child.wait_with_output()
    });
    let output = output
        .map_err(|error| failure("run", Path::new(program), &error))
        .hint_on(libc::ENOENT, format!("install the {package} package"))?;
    let [stdout, stderr] = [output.stdout, output.stderr]
        .map(|bytes| String::from_utf8_lossy(&bytes).trim().to_owned());
    if output.status.success() {
        return Ok(stdout);
    }
    let complaint = if stderr.is_empty() { stdout } else { stderr };
    Err(Failure::new(complaint.replace('\n', "; ")))
}

/// Runs `modprobe`. `module` is the module's name, followed by its parameters.
pub fn modprobe(module: &[&str]) -> Result<()> {
    run("kmod", "modprobe", module)?;
    Ok(())
}

/// Waits until udev, if it runs, has probed new devices and made their links.
pub fn settle_udev() {
    // Do not wait inside a systemd unit, where `INVOCATION_ID` is set. During boot udev's queue is
    // long, and systemd itself waits for the device that a mount needs.
    if path("/run/udev/control").exists() && env::var_os("INVOCATION_ID").is_none() {
        // Ignore a timeout: it only means that the links appear later.
        let _ = run("udev", "udevadm", &["settle", "--timeout=10"]);
    }
}

/// Calls `ask` every 100 ms until it returns `Some` or `limit` has passed.
pub fn poll<T>(limit: Duration, mut ask: impl FnMut() -> Option<T>) -> Option<T> {
    let start = Instant::now();
    loop {
        match ask() {
            None if start.elapsed() < limit => thread::sleep(Duration::from_millis(100)),
            answer => return answer,
        }
    }
}
