//! The compiler and linker that build Windows programs.

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};

use crate::process::{self, Env};
use crate::tools::{Need, Packages, Tools};

const TRIPLE: &str = "x86_64-pc-windows-gnu";

const MINGW: Need = Need {
    name: "MinGW-w64",
    files: &[
        "usr/bin/x86_64-w64-mingw32-gcc",
        "usr/bin/x86_64-w64-mingw32-gcc-win32",
    ],
    debian: Packages::WithDependencies(&["gcc-mingw-w64-x86-64-win32"]),
    fedora: "mingw64-gcc mingw64-winpthreads-static",
    arch: "mingw-w64-gcc",
};

/// Debian's recent compiler, with the source of its standard library.
const DEBIAN_RUST: Packages =
    Packages::WithDependencies(&["rustc-web", "rust-web-src", "rust-web-clippy"]);

pub(crate) fn gcc(tools: &Tools) -> Result<PathBuf> {
    tools.provide(&MINGW)
}

/// Makes Cargo build for Windows.
pub(crate) fn select_toolchain(tools: &Tools, env: &mut Env) -> Result<()> {
    env.set("CARGO_BUILD_TARGET", TRIPLE);
    env.set("CARGO_TARGET_X86_64_PC_WINDOWS_GNU_LINKER", gcc(tools)?);
    if has_standard_library()? {
        return Ok(());
    }
    match process::run(Command::new("rustup").args(["target", "add", TRIPLE])) {
        Ok(()) if has_standard_library()? => return Ok(()),
        _ => eprintln!("rustup cannot add {TRIPLE}; its standard library is built from source"),
    }
    build_standard_library(tools, env)
        .with_context(|| format!("install Rust's standard library for {TRIPLE}"))
}

fn has_standard_library() -> Result<bool> {
    let mut rustc = Command::new(std::env::var_os("RUSTC").unwrap_or_else(|| "rustc".into()));
    let dir = process::read(rustc.args(["--print", "target-libdir", "--target", TRIPLE]))?;
    Ok(Path::new(dir.trim_end()).exists())
}

fn build_standard_library(tools: &Tools, env: &mut Env) -> Result<()> {
    // A folder of its own, so that this compiler is on no other run's `PATH`.
    let rust = Tools::at(tools.path("rust"))?;
    rust.fetch("Debian's Rust compiler", &DEBIAN_RUST)?;
    rust.add_to(env)?;
    env.set("RUSTC", rust.root().join("usr/bin/rustc"));
    env.set("RUSTDOC", rust.root().join("usr/bin/rustdoc"));
    env.set("RUSTC_BOOTSTRAP", "1");
    env.set("CARGO_UNSTABLE_BUILD_STD", "std,panic_unwind");
    Ok(())
}
