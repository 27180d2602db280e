//! `cargo xtask api`: compares the public API with the snapshot in `api/`, or rewrites that.

mod items;
mod rustdoc;
mod syntax;

use std::collections::BTreeSet;
use std::fs;
use std::process::ExitCode;

use anyhow::{Result, ensure};

pub(crate) use self::rustdoc::stand_in_for_rustdoc;
use crate::cargo;
use crate::cli::{Options, Target};
use crate::setup::Setup;

/// The crates whose API is kept. An item that both export is listed under the first.
const PUBLIC: [&str; 2] = ["syncline", "syncline_wgpu"];

/// One fact about the API: the item that it belongs to, and its text.
type Line = (String, String);

pub(crate) fn run(options: &Options) -> Result<ExitCode> {
    ensure!(cfg!(target_os = "linux"), "`api` needs Linux");
    let linux = rustdoc::read(&Setup::new(Target::Host)?.env)?;
    let windows = rustdoc::read(&Setup::new(Target::Wine)?.env)?;
    let dir = cargo::workspace_dir().join("api");
    let mut same = true;
    for name in PUBLIC {
        let new = merge(&items::list(&linux, name)?, &items::list(&windows, name)?);
        let file = dir.join(format!("{name}.txt"));
        let old = fs::read_to_string(&file).unwrap_or_default();
        let changes = changes(&old, &new);
        changes.iter().for_each(|line| println!("{line}"));
        println!("api/{name}.txt: {} lines differ", changes.len());
        same &= changes.is_empty();
        if options.write {
            fs::create_dir_all(&dir)?;
            fs::write(file, new)?;
        }
    }
    ensure!(
        same || options.write,
        "the public API has changed. If docs/stability.md allows it, run `cargo xtask api --write`"
    );
    Ok(ExitCode::SUCCESS)
}

/// The snapshot's text: a paragraph for each item, with what only one system has marked.
fn merge(linux: &BTreeSet<Line>, windows: &BTreeSet<Line>) -> String {
    let mut text = "// Written by `cargo xtask api --write`, with every feature on.\n".to_owned();
    let mut last = None;
    for line @ (item, fact) in linux.union(windows) {
        if last.replace(item) != Some(item) {
            text += "\n";
        }
        text += fact;
        text += match (linux.contains(line), windows.contains(line)) {
            (true, false) => " // Linux\n",
            (false, true) => " // Windows\n",
            _ => "\n",
        };
    }
    text
}

fn changes(old: &str, new: &str) -> Vec<String> {
    let [old, new] = [old, new].map(|text| text.lines().collect::<BTreeSet<_>>());
    let gone = old.difference(&new).map(|line| format!("- {line}"));
    gone.chain(new.difference(&old).map(|line| format!("+ {line}")))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_item_that_one_system_loses_is_a_change() {
        let both = BTreeSet::from(["fn a()", "fn b()"].map(|f| ("A".to_owned(), f.to_owned())));
        let fewer = both.iter().take(1).cloned().collect();
        let old = merge(&both, &both);
        assert!(changes(&old, &old.replace('\n', "\r\n")).is_empty());
        assert_eq!(
            changes(&old, &merge(&both, &fewer)),
            ["- fn b()", "+ fn b() // Linux"]
        );
    }
}
