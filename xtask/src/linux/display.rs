//! Window systems and OpenGL that need no screen and no GPU.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use super::server::{RuntimeDir, Server};
use crate::process::Env;
use crate::tools::{Need, Packages, Tools, multiarch};

/// One row for each need: its name and file, then its package on Debian, Fedora and Arch.
macro_rules! needs {
    ($($name:literal $file:literal $debian:literal $fedora:literal $arch:literal;)*) => {
        [$(Need {
            name: $name,
            files: &[$file],
            debian: Packages::WithDependencies(&[$debian]),
            fedora: $fedora,
            arch: $arch,
        }),*]
    };
}

const X11: [Need; 5] = needs! {
    "Xvfb" "usr/bin/Xvfb" "xvfb" "xorg-x11-server-Xvfb" "xorg-server-xvfb";
    "libX11-xcb" "{lib}/libX11-xcb.so.1" "libx11-xcb1" "libX11-xcb" "libx11";
    "libXcursor" "{lib}/libXcursor.so.1" "libxcursor1" "libXcursor" "libxcursor";
    "libXi" "{lib}/libXi.so.6" "libxi6" "libXi" "libxi";
    "libxkbcommon-x11" "{lib}/libxkbcommon-x11.so.0" "libxkbcommon-x11-0" "libxkbcommon-x11" "libxkbcommon-x11";
};

/// Weston depends on every library that a Wayland client needs.
const WAYLAND: [Need; 1] = needs! {
    "Weston" "usr/bin/weston" "weston" "weston" "weston";
};

const OPENGL: [Need; 3] = needs! {
    "EGL" "{lib}/libEGL.so.1" "libegl1" "libglvnd-egl" "libglvnd";
    "Mesa's EGL" "{lib}/libEGL_mesa.so.0" "libegl-mesa0" "mesa-libEGL" "mesa";
    "Mesa's OpenGL" "{lib}/dri/swrast_dri.so" "libgl1-mesa-dri" "mesa-dri-drivers" "mesa";
};

const STARTUP_LIMIT: Duration = Duration::from_secs(60);

/// Provides all of `needs`, and returns the file of the first.
fn provide(tools: &Tools, needs: &[Need], env: &mut Env) -> Result<PathBuf> {
    let files = needs
        .iter()
        .map(|need| tools.provide(need))
        .collect::<Result<Vec<_>>>()?;
    for (name, dir) in [
        ("XKB_CONFIG_ROOT", "usr/share/X11/xkb"),
        ("XLOCALEDIR", "usr/share/X11/locale"),
        ("FONTCONFIG_PATH", "etc/fonts"),
        ("LIBGL_DRIVERS_PATH", &format!("usr/{}/dri", multiarch())),
        ("__EGL_VENDOR_LIBRARY_DIRS", "usr/share/glvnd/egl_vendor.d"),
    ] {
        let dir = tools.root().join(dir);
        if dir.exists() {
            env.set(name, dir);
        }
    }
    files.into_iter().next().context("nothing was asked for")
}

/// Makes Mesa's software renderer the OpenGL driver.
pub(crate) fn select_opengl(tools: &Tools, env: &mut Env) -> Result<()> {
    provide(tools, &OPENGL, env)?;
    env.set("LIBGL_ALWAYS_SOFTWARE", "true");
    Ok(())
}

/// Starts an X server, and sets `DISPLAY`.
pub(crate) fn start_x11(tools: &Tools, env: &mut Env) -> Result<Server> {
    let mut program = provide(tools, &X11, env)?;
    if program.starts_with(tools.root()) {
        program = relocated_xvfb(tools, &program)?;
    }
    let mut command = env.command(program);
    // A reset, when the last client leaves, would refuse the next test's connection.
    command.args([
        "-displayfd",
        "1",
        "-nolisten",
        "tcp",
        "-noreset",
        "-screen",
        "0",
        "1280x1024x24",
    ]);
    let keymaps = tools.root().join("usr/share/X11/xkb");
    if keymaps.exists() {
        command.arg("-xkbdir").arg(keymaps);
    }
    let mut server = Server::start(&mut command, RuntimeDir::new()?)?;
    env.set("DISPLAY", format!(":{}", server.read_line()?));
    Ok(server)
}

/// Xvfb runs `xkbcomp` from a folder that is fixed when it is compiled, and no option changes it.
/// A copy in which that folder is the empty string looks on `PATH`.
fn relocated_xvfb(tools: &Tools, original: &Path) -> Result<PathBuf> {
    const FOLDER: &[u8] = b"\0/usr/bin\0";
    tools.make_once("Xvfb", |copy| {
        let mut bytes = fs::read(original)?;
        let at = bytes
            .windows(FOLDER.len())
            .position(|window| window == FOLDER);
        bytes[at.context("this Xvfb runs only when installed")? + 1] = 0;
        fs::write(copy, bytes)?;
        Ok(fs::set_permissions(
            copy,
            fs::Permissions::from_mode(0o755),
        )?)
    })
}

/// Starts a Wayland compositor, and sets `WAYLAND_DISPLAY`.
pub(crate) fn start_wayland(tools: &Tools, env: &mut Env) -> Result<Server> {
    let program = provide(tools, &WAYLAND, env)?;
    let mut own_env = env.clone();
    if program.starts_with(tools.root()) {
        relocate_weston(&tools.root(), &mut own_env)?;
    }
    let dir = RuntimeDir::new()?;
    let (socket, notify) = (dir.0.join("wayland"), dir.0.join("notify"));
    let ready = UnixDatagram::bind(&notify)?;
    let mut command = own_env.command(program);
    command
        .env("XDG_RUNTIME_DIR", &dir.0)
        .env("NOTIFY_SOCKET", notify);
    command.args([
        "--backend=headless-backend.so",
        "--modules=systemd-notify.so",
        "--no-config",
    ]);
    command.args(["--socket=wayland", "--idle-time=0"]);
    let mut server = Server::start(&mut command, dir)?;

    // The timeout serves only to notice that Weston has died.
    ready.set_read_timeout(Some(Duration::from_millis(200)))?;
    let start = Instant::now();
    while ready.recv(&mut [0; 64]).is_err() {
        if !server.is_running() || start.elapsed() > STARTUP_LIMIT {
            return Err(server.failure());
        }
    }
    env.set("WAYLAND_DISPLAY", socket);
    Ok(server)
}

/// Tells Weston where its modules, its own clients and its images are.
fn relocate_weston(root: &Path, env: &mut Env) -> Result<()> {
    let libraries = root.join("usr").join(multiarch());
    let list = |dir: &Path| fs::read_dir(dir).into_iter().flatten().flatten();
    let modules: Vec<_> = list(&libraries)
        .chain(list(&root.join("usr/libexec")))
        .filter(|entry| entry.file_name().to_string_lossy().contains("weston"))
        .flat_map(|entry| list(&entry.path()).chain([entry]))
        .map(|file| format!("{}={}", file.file_name().display(), file.path().display()))
        .collect();
    env.set("WESTON_MODULE_MAP", modules.join(";"));
    env.set("WESTON_DATA_DIR", root.join("usr/share/weston"));
    env.prepend("LD_LIBRARY_PATH", &[libraries.join("weston")])
}
