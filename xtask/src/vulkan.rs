//! Points the Vulkan loader at a driver and at the layers.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use crate::cli::Driver;
use crate::process::Env;
use crate::tools::{Need, Packages, Tools};

const VALIDATION_LAYER: &str = "VK_LAYER_KHRONOS_validation";
const TEST_LAYER: &str = "VK_LAYER_SYNCLINE_test";

const LOADER: Need = Need {
    name: "the Vulkan loader",
    files: &["{lib}/libvulkan.so.1"],
    debian: Packages::WithDependencies(&["libvulkan1"]),
    fedora: "vulkan-loader",
    arch: "vulkan-icd-loader",
};

const VALIDATION: Need = Need {
    name: "the validation layer",
    files: &["usr/share/vulkan/explicit_layer.d/VkLayer_khronos_validation.json"],
    debian: Packages::WithDependencies(&["vulkan-validationlayers"]),
    fedora: "vulkan-validation-layers",
    arch: "vulkan-validation-layers",
};

/// A driver that runs on the CPU.
#[derive(Debug)]
struct Software {
    /// Part of the name of its device.
    device: &'static str,
    manifest: Need,
}

const LAVAPIPE: Software = Software {
    device: "llvmpipe",
    manifest: Need {
        name: "lavapipe",
        files: &[
            "usr/share/vulkan/icd.d/lvp_icd.{arch}.json",
            "usr/share/vulkan/icd.d/lvp_icd.json",
        ],
        debian: Packages::WithDependencies(&["mesa-vulkan-drivers"]),
        fedora: "mesa-vulkan-drivers",
        arch: "vulkan-swrast",
    },
};

const SWIFTSHADER: Software = Software {
    device: "swiftshader",
    manifest: Need {
        name: "SwiftShader",
        files: &[
            "{lib}/chromium/vk_swiftshader_icd.json",
            "{lib}/chromium-browser/vk_swiftshader_icd.json",
            "opt/google/chrome/vk_swiftshader_icd.json",
        ],
        debian: Packages::Alone("chromium-common"),
        fedora: "chromium",
        arch: "chromium",
    },
};

/// Makes `driver` the default device, with the other software driver beside it if that can be had.
pub(crate) fn select_driver(tools: &Tools, driver: Driver, env: &mut Env) -> Result<()> {
    let linux = cfg!(target_os = "linux");
    ensure!(
        linux || driver == Driver::System,
        "only `--driver system` is available on this system"
    );
    if linux {
        tools.provide(&LOADER)?;
    }
    env.remove("SYNCLINE_TEST_OTHER_DEVICE");
    let (primary, other) = match driver {
        Driver::Lavapipe | Driver::TestLayer => (LAVAPIPE, SWIFTSHADER),
        Driver::SwiftShader => (SWIFTSHADER, LAVAPIPE),
        Driver::System => return Ok(()),
    };
    let mut manifests = vec![tools.provide(&primary.manifest)?];
    env.set("SYNCLINE_DEVICE", primary.device);
    match tools.provide(&other.manifest) {
        Ok(manifest) => {
            manifests.push(manifest);
            env.set("SYNCLINE_TEST_OTHER_DEVICE", other.device);
        }
        Err(error) => eprintln!("warning: there is no second device: {error:#}"),
    }
    let manifests = env::join_paths(manifests)?;
    env.set("VK_DRIVER_FILES", &manifests);
    // Loaders before 1.3.207 know only this name.
    env.set("VK_ICD_FILENAMES", &manifests);
    Ok(())
}

/// Turns on the validation layer, with synchronization validation.
///
/// Enable the test layer first: each layer goes above those already enabled.
pub(crate) fn enable_validation(tools: &Tools, env: &mut Env) -> Result<()> {
    let manifest = validation_manifest(tools)?;
    let json = serde_json::from_str(&fs::read_to_string(&manifest)?)?;
    let (name, value) = synchronization_setting(&json);
    env.set(name, value);
    enable_layer(VALIDATION_LAYER, &manifest, env)
}

fn validation_manifest(tools: &Tools) -> Result<PathBuf> {
    let in_sdk = env::var_os("VULKAN_SDK").and_then(|sdk| {
        ["Bin", "share/vulkan/explicit_layer.d"]
            .map(|dir| {
                Path::new(&sdk)
                    .join(dir)
                    .join("VkLayer_khronos_validation.json")
            })
            .into_iter()
            .find(|path| path.exists())
    });
    match in_sdk {
        None if cfg!(target_os = "linux") => tools.provide(&VALIDATION),
        found => found.context("the validation layer is not installed: install the Vulkan SDK"),
    }
}

/// Newer layers warn about the setting that older ones need, so ask the manifest which it has.
fn synchronization_setting(manifest: &Value) -> (&'static str, &'static str) {
    if manifest.to_string().contains(r#""key":"validate_sync""#) {
        ("VK_KHRONOS_VALIDATION_VALIDATE_SYNC", "true")
    } else {
        (
            "VK_LAYER_ENABLES",
            "VK_VALIDATION_FEATURE_ENABLE_SYNCHRONIZATION_VALIDATION_EXT",
        )
    }
}

/// Turns on the test layer, whose shared library is `library`.
pub(crate) fn enable_test_layer(library: &Path, env: &mut Env) -> Result<()> {
    let dir = crate::cargo::target_dir().join("test-layer");
    let manifest = dir.join("layer.json");
    let json = json!({
        "file_format_version": "1.2.0",
        "layer": {
            "name": TEST_LAYER,
            "type": "GLOBAL",
            "library_path": library.to_string_lossy(),
            "api_version": "1.3.0",
            "implementation_version": "1",
            "description": "Emulates a hardware driver",
        },
    })
    .to_string();
    // Another run's loader may be reading it.
    if fs::read_to_string(&manifest).ok().as_ref() != Some(&json) {
        fs::create_dir_all(dir)?;
        fs::write(&manifest, json)?;
    }
    enable_layer(TEST_LAYER, &manifest, env)
}

/// Some loaders stack layers in the order of their names, others in the order found: set both.
fn enable_layer(name: &str, manifest: &Path, env: &mut Env) -> Result<()> {
    let dir = manifest.parent().context("a manifest is in a folder")?;
    env.prepend("VK_LAYER_PATH", &[dir.to_owned()])?;
    env.prepend("VK_INSTANCE_LAYERS", &[name.into()])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn synchronization_validation_uses_the_setting_that_the_layer_lists() {
        let setting = |key| synchronization_setting(&json!({ "settings": [{ "key": key }] })).0;
        assert_eq!(setting("enables"), "VK_LAYER_ENABLES");
        assert_eq!(
            setting("validate_sync"),
            "VK_KHRONOS_VALIDATION_VALIDATE_SYNC"
        );
    }
}
