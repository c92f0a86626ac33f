//! Builds the peers that are written in C. They are programs of their own, so no benchmark needs
//! `unsafe` or links DPDK.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    let source = "peers/rte_acl.c";
    println!("cargo::rerun-if-changed={source}");
    let flags = Command::new("pkg-config")
        .args(["--cflags", "--libs", "libdpdk"])
        .output()?;
    if !flags.status.success() {
        return Err(String::from_utf8_lossy(&flags.stderr).into());
    }
    let program = PathBuf::from(std::env::var("OUT_DIR")?).join("rte_acl");
    let status = Command::new(std::env::var_os("CC").unwrap_or("cc".into()))
        .args(["-O2", "-Wall", source, "-o"])
        .arg(&program)
        .args(String::from_utf8(flags.stdout)?.split_whitespace())
        .status()?;
    if !status.success() {
        return Err(format!("{source} did not compile").into());
    }
    println!("cargo::rustc-env=RTE_ACL_PEER={}", program.display());
    Ok(())
}
