//! Gives the library the name by which `Probe` finds it, and keeps it loaded between instances.

fn main() {
    println!("cargo::rerun-if-changed=build.rs");
    if std::env::var("CARGO_CFG_TARGET_OS").is_ok_and(|os| os == "linux") {
        println!("cargo::rustc-link-arg-cdylib=-Wl,-soname,libsyncline_test_layer.so,-z,nodelete");
    }
}
