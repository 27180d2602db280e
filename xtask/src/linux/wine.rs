//! Runs Windows programs under Wine, in a prefix under `target/`.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Stdio;

use anyhow::{Context, Result};

use super::cross;
use super::server::{RuntimeDir, Server};
use crate::cargo;
use crate::process::{self, Env};
use crate::tools::{self, Need, Packages, Tools, multiarch};

const WINE: Need = Need {
    name: "Wine",
    files: &["usr/bin/wine", "usr/lib/wine/wine64"],
    debian: Packages::WithDependencies(&["wine64"]),
    fedora: "wine",
    arch: "wine",
};

/// A running prefix. Dropping it ends every program in it.
#[derive(Debug)]
pub(crate) struct Wine {
    pub(crate) program: PathBuf,
    env: Env,
    /// Keeps Wine's services and desktop up between tests. Otherwise a test would start them, and
    /// they would hold its output open.
    shell: Option<Server>,
    _lock: File,
}

impl Wine {
    /// Starts Wine on the X server that `env` names, and makes it Cargo's runner.
    pub(crate) fn start(tools: &Tools, env: &mut Env) -> Result<Self> {
        let program = tools.provide(&WINE)?;
        if program.starts_with(tools.root()) {
            add_zlib(tools)?;
            // Wine prefers this script, which looks only under /usr, to `WINESERVER`.
            let _ = fs::remove_file(tools.root().join("usr/lib/wine/wineserver"));
        }
        let server = ["wineserver64", "wineserver"].map(|name| program.with_file_name(name));
        let server = server
            .into_iter()
            .find(|path| path.exists())
            .context("no wineserver")?;
        let prefix = cargo::target_dir().join("wine");
        fs::create_dir_all(&prefix)?;
        env.set("WINEPREFIX", &prefix);
        env.set("WINELOADER", &program);
        env.set("WINESERVER", &server);
        // No offer to install .NET or a browser, no menu entries, and no dialog after a crash.
        env.set(
            "WINEDLLOVERRIDES",
            "mscoree,mshtml,winemenubuilder.exe,winedbg.exe=",
        );
        if std::env::var_os("WINEDEBUG").is_none() {
            env.set("WINEDEBUG", "-all,err+module");
        }
        // Cargo splits a runner at spaces, so it gets a name and finds it on `PATH`.
        env.prepend("PATH", &[program.with_file_name("")])?;
        env.set(
            "CARGO_TARGET_X86_64_PC_WINDOWS_GNU_RUNNER",
            program.file_name().unwrap_or_default(),
        );

        let lock = tools::lock(&prefix)?;
        let mut wine = Self {
            program,
            env: env.clone(),
            shell: None,
            _lock: lock,
        };
        // What an interrupted run left behind is tied to an X server that has gone.
        wine.stop();
        wine.prepare(tools, &prefix)
            .context("cannot set up Wine's prefix")?;
        let mut shell = env.command(&wine.program);
        // rundll32 with no arguments only opens a hidden window, which starts the desktop.
        shell.args(["cmd.exe", "/k", "start /wait rundll32.exe & echo ready"]);
        let mut shell = Server::start(&mut shell, RuntimeDir::new()?)?;
        shell.read_line()?;
        wine.shell = Some(shell);
        Ok(wine)
    }

    fn prepare(&self, tools: &Tools, prefix: &Path) -> Result<()> {
        let mark = prefix.join("prepared");
        if mark.exists() {
            return Ok(());
        }
        eprintln!("Setting up Wine in {}", prefix.display());
        let mut configure = self.env.command(&self.program);
        let log = File::create(prefix.join("setup.log"))?;
        configure
            .args(["winecfg", "/v", "win10"])
            .stdout(Stdio::null())
            .stderr(log);
        let status = configure.status()?;
        anyhow::ensure!(
            status.success(),
            "winecfg ended with {status}: see setup.log there"
        );

        let library = prefix.join("drive_c/windows/system32/bcryptprimitives.dll");
        if !library.exists() {
            let source = cargo::workspace_dir().join("xtask/src/linux/process_prng.c");
            let mut gcc = self.env.command(cross::gcc(tools)?);
            process::run(gcc.arg("-shared").arg(source).arg("-o").arg(library))?;
        }
        Ok(fs::write(mark, "")?)
    }

    fn stop(&self) {
        if let Some(server) = self.env.get("WINESERVER") {
            // It fails when nothing is running.
            let _ = self.env.command(server).arg("--kill").status();
        }
    }
}

impl Drop for Wine {
    fn drop(&mut self) {
        self.stop();
    }
}

/// Does what installing Debian's package would: gives Wine MinGW's zlib, marked as its own.
fn add_zlib(tools: &Tools) -> Result<()> {
    const MARK: &[u8; 32] = b"Wine builtin DLL\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0";
    const MARK_OFFSET: usize = 64;
    const SOURCE: &str = "usr/x86_64-w64-mingw32/lib/zlib1.dll";

    let sources = [tools.root().join(SOURCE), Path::new("/").join(SOURCE)];
    let Some(source) = sources.iter().find(|path| path.exists()) else {
        return Ok(());
    };
    let name = format!("root/usr/{}/wine/x86_64-windows/zlib1.dll", multiarch());
    let made = tools.make_once(&name, |copy| {
        let mut bytes = fs::read(source)?;
        let stub = bytes.get_mut(MARK_OFFSET..MARK_OFFSET + MARK.len());
        stub.context("zlib1.dll is cut short")?
            .copy_from_slice(MARK);
        Ok(fs::write(copy, bytes)?)
    });
    made.map(drop)
}
