//! Minimises a failing script. The shrinker keeps its state in a directory, because an attempt may crash the guest.

use std::fs;
use std::path::Path;

use anyhow::Result;

use super::system::{read, write};

/// How many times each candidate script is run. Many faults are races, which one run may miss.
const TRIES: usize = 2;

/// The candidates: every script that lacks one line or one option of `script`. Those that lack a line come first,
/// starting with the last line.
fn shorter(script: &str) -> Vec<String> {
    let lines = Vec::from_iter(script.lines());
    let with = |index: usize, line: &[&str]| {
        [&lines[..index], line, &lines[index + 1..]]
            .concat()
            .join("\n")
    };
    let is_needed = |text: &str| {
        ["cache", "timed", "size=", "--seed"]
            .iter()
            .any(|it| text.starts_with(it))
    };
    let indices = (0..lines.len()).rev();
    let mut scripts = Vec::from_iter(
        indices
            .clone()
            .filter(|it| !is_needed(lines[*it]))
            .map(|it| with(it, &[])),
    );
    for index in indices {
        let words = Vec::from_iter(lines[index].split(' '));
        let is_option =
            |word: &&str| word.starts_with("--") || words[0] == "cache" && word.contains('=');
        for option in words
            .iter()
            .copied()
            .filter(is_option)
            .filter(|it| !is_needed(it))
        {
            scripts.push(with(
                index,
                &[&lines[index].replace(&format!(" {option}"), "")],
            ));
        }
    }
    scripts
}

/// Shrinks the file `script` in `directory` for as long as `fails` reports that a shorter script has the same fault.
///
/// `fails` must call its second argument just before the run through rcache, which may crash or hang the guest. With
/// `is_fatal`, a candidate that ends the guest in that run counts as having the fault.
pub fn shrink(
    directory: &Path,
    is_fatal: bool,
    mut fails: impl FnMut(&str, &dyn Fn() -> Result<()>) -> Result<bool>,
) -> Result<()> {
    let [script, position, running] =
        ["script", "position", "running"].map(|name| directory.join(name));
    // `position` is advanced before each attempt, so that an attempt that ends the guest is not repeated after the next
    // boot.
    let mut next: usize = read(&position).map_or(Ok(0), |text| text.parse())?;
    let mut failing = read(&running).ok().filter(|_| is_fatal);
    loop {
        let _ = fs::remove_file(&running);
        if let Some(text) = failing.take() {
            write(&script, text + "\n")?;
            next = (next - 1) / TRIES * TRIES;
        }
        let Some(text) = shorter(&read(&script)?).into_iter().nth(next / TRIES) else {
            return Ok(());
        };
        next += 1;
        write(&position, next)?;
        if fails(&text, &|| write(&running, &text))? {
            failing = Some(text);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_the_fault_needs_is_left_even_if_it_ends_the_guest() {
        for is_fatal in [false, true] {
            let directory =
                std::env::temp_dir().join(format!("shrink-{}-{is_fatal}", std::process::id()));
            fs::create_dir_all(&directory).unwrap();
            let text = "disk --scsi --tags=1\nbelow loop\ncache size=2M mode=writeback\njob read=1 --idle\nsleep\ncrash\nwait";
            write(directory.join("script"), text).unwrap();
            let fails = |text: &str, begin: &dyn Fn() -> Result<()>| {
                begin()?;
                let has_fault = ["--tags=1", "writeback", "crash"]
                    .iter()
                    .all(|it| text.contains(it));
                anyhow::ensure!(!(has_fault && is_fatal), "the guest has ended");
                Ok(has_fault)
            };
            while shrink(&directory, is_fatal, fails).is_err() {}
            assert_eq!(
                read(directory.join("script")).unwrap(),
                "disk --tags=1\ncache size=2M mode=writeback\ncrash"
            );
            fs::remove_dir_all(directory).unwrap();
        }
    }
}
