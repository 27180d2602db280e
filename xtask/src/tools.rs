//! Finds what a run needs on the system, or else fetches it into `target/tools`.

use std::env;
use std::fs::{self, File};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};

use crate::apt::Apt;
use crate::cargo;
use crate::process::Env;

/// Something that a run needs, and the packages that hold it.
#[derive(Debug)]
pub(crate) struct Need {
    pub(crate) name: &'static str,
    /// Where its main file may be, from the root of a system. `{lib}` stands for each library
    /// folder and `{arch}` for the processor.
    pub(crate) files: &'static [&'static str],
    pub(crate) debian: Packages,
    pub(crate) fedora: &'static str,
    pub(crate) arch: &'static str,
}

#[derive(Debug)]
pub(crate) enum Packages {
    WithDependencies(&'static [&'static str]),
    /// The file that is needed uses none of the package's dependencies.
    Alone(&'static str),
}

impl Packages {
    fn names(&self) -> &[&'static str] {
        match self {
            Self::WithDependencies(names) => names,
            Self::Alone(name) => std::slice::from_ref(name),
        }
    }
}

/// The folder `target/tools`.
#[derive(Debug)]
pub(crate) struct Tools {
    dir: PathBuf,
}

impl Tools {
    pub(crate) fn open() -> Result<Self> {
        let dir = cargo::target_dir().join("tools");
        fs::create_dir_all(&dir).with_context(|| format!("cannot create {}", dir.display()))?;
        // On Windows a canonical path has a prefix that not every program accepts.
        Ok(Self {
            dir: if cfg!(windows) {
                dir
            } else {
                dir.canonicalize()?
            },
        })
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.dir.join(name)
    }

    /// Where packages are unpacked, laid out as a system's root.
    pub(crate) fn root(&self) -> PathBuf {
        self.path("root")
    }

    /// An environment in which the fetched libraries and programs are found.
    pub(crate) fn env(&self) -> Result<Env> {
        let mut env = Env::default();
        if cfg!(target_os = "linux") {
            let root = self.root();
            let libraries = [root.join("usr").join(multiarch()), root.join(multiarch())];
            env.prepend("LD_LIBRARY_PATH", &libraries)?;
            env.prepend("PATH", &[root.join("usr/bin")])?;
        }
        Ok(env)
    }

    /// Keeps other runs from changing the folder until the result is dropped.
    pub(crate) fn lock(&self) -> Result<File> {
        let file = File::create(self.path("lock"))?;
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{FlockOperation, flock};
            if flock(&file, FlockOperation::NonBlockingLockExclusive).is_err() {
                eprintln!(
                    "Waiting for another run to finish with {}",
                    self.dir.display()
                );
                flock(&file, FlockOperation::LockExclusive)?;
            }
        }
        Ok(file)
    }

    pub(crate) fn apt(&self) -> Result<Apt> {
        Apt::open(self.path("apt"))
    }

    /// Returns the main file of `need`: the system's if it has one, or else a fetched one.
    pub(crate) fn provide(&self, need: &Need) -> Result<PathBuf> {
        if let Some(file) = find(Path::new("/"), need.files) {
            return Ok(file);
        }
        if !Apt::is_available() {
            let release = fs::read_to_string("/etc/os-release").unwrap_or_default();
            bail!("{} is not installed: {}", need.name, advice(need, &release));
        }
        self.fetch(need)
            .with_context(|| format!("cannot fetch {}", need.name))?;
        let file = find(&self.root(), need.files);
        file.with_context(|| format!("{} is not in {}", need.name, need.debian.names().join(", ")))
    }

    fn fetch(&self, need: &Need) -> Result<()> {
        // Each mark is written after the work that it stands for, so a run that is cut short
        // leaves nothing that looks whole.
        let (provided, unpacked) = (self.path("provided"), self.path("unpacked"));
        let mark = provided.join(need.debian.names().join(","));
        if mark.exists() {
            return Ok(());
        }
        let _lock = self.lock()?;
        if mark.exists() {
            return Ok(());
        }
        eprintln!("Fetching {} into {}", need.name, self.dir.display());
        let apt = self.apt()?;
        let mut packages = match need.debian {
            Packages::WithDependencies(names) => apt.missing(names)?,
            Packages::Alone(name) => vec![name.to_owned()],
        };
        packages.retain(|name| !unpacked.join(name).exists());
        apt.unpack(&packages, &self.root())?;
        self.relocate_manifests()?;
        fs::create_dir_all(&unpacked)?;
        fs::create_dir_all(&provided)?;
        packages
            .iter()
            .try_for_each(|name| fs::write(unpacked.join(name), ""))?;
        Ok(fs::write(mark, "")?)
    }

    /// Makes the library paths in Vulkan's manifests relative to the manifests.
    fn relocate_manifests(&self) -> Result<()> {
        for dir in ["icd.d", "explicit_layer.d"] {
            let dir = self.root().join("usr/share/vulkan").join(dir);
            for entry in fs::read_dir(dir).into_iter().flatten() {
                let path = entry?.path();
                let text = fs::read_to_string(&path)?;
                if text.contains("\"/usr/") {
                    fs::write(path, text.replace("\"/usr/", "\"../../../"))?;
                }
            }
        }
        Ok(())
    }
}

/// Debian's library folder, under `/usr`.
pub(crate) fn multiarch() -> String {
    format!("lib/{}-linux-gnu", env::consts::ARCH)
}

fn find(root: &Path, files: &[&str]) -> Option<PathBuf> {
    let libraries = [&format!("usr/{}", multiarch()), "usr/lib64", "usr/lib"];
    files
        .iter()
        .map(|file| file.replace("{arch}", env::consts::ARCH))
        .flat_map(|file| libraries.map(|dir| root.join(file.replace("{lib}", dir))))
        .find(|path| path.exists())
}

/// How to install `need` on the system that `/etc/os-release` describes as `release`.
fn advice(need: &Need, release: &str) -> String {
    let mut families = release
        .lines()
        .filter_map(|line| line.strip_prefix("ID=").or(line.strip_prefix("ID_LIKE=")))
        .flat_map(|ids| ids.trim_matches(['"', '\'']).split(' '));
    let command = families.find_map(|family| match family {
        "fedora" | "rhel" => Some(format!("run `sudo dnf install {}`", need.fedora)),
        "arch" => Some(format!("run `sudo pacman -S {}`", need.arch)),
        _ => None,
    });
    command.unwrap_or_else(|| {
        format!(
            "install what Debian packages as {}",
            need.debian.names().join(", ")
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn advice_follows_the_family_of_the_system() {
        let need = Need {
            name: "a driver",
            files: &[],
            debian: Packages::Alone("d"),
            fedora: "f",
            arch: "a",
        };
        for (release, expected) in [
            ("NAME=Fedora\nID=fedora\n", "run `sudo dnf install f`"),
            (
                "ID=\"rocky\"\nID_LIKE=\"rhel centos\"\n",
                "run `sudo dnf install f`",
            ),
            ("ID=manjaro\nID_LIKE=arch\n", "run `sudo pacman -S a`"),
            (
                "ID=nixos\nBUILD_ID=arch\n",
                "install what Debian packages as d",
            ),
        ] {
            assert_eq!(advice(&need, release), expected);
        }
    }
}
