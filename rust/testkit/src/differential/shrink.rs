//! Makes a failing script shorter. All of its state is in a directory, since a try may end the guest.

use std::fs;
use std::path::Path;

use anyhow::Result;

use super::system::{read, write};

/// How often a shorter script is tried. Many faults are races.
const TRIES: usize = 2;

/// Each script that lacks one line or one option of `script`: first the lines, from the last one.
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

/// Shrinks the file `script` in `directory`, for as long as `fails` says that a shorter one has the same fault.
///
/// `fails` calls its second argument before the run that may end the guest. With `is_fatal`, such an end is the fault.
pub fn shrink(
    directory: &Path,
    is_fatal: bool,
    mut fails: impl FnMut(&str, &dyn Fn() -> Result<()>) -> Result<bool>,
) -> Result<()> {
    let [script, position, running] =
        ["script", "position", "running"].map(|name| directory.join(name));
    // The next try is noted before this one, so that no script ends the guest twice.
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
