//! Compiles every file in `control/proto/kedge/v1`, and lists those in `control/yang`.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

/// Inline, these would make a context kilobytes to move.
const BOXED: &[&str] = &[
    ".kedge.v1.TunnelParameters.selector",
    ".kedge.v1.QosProfile.attribute",
    ".kedge.v1.PmipAttribute.traffic_selector",
    ".kedge.v1.Profile.nexthop",
    ".kedge.v1.Profile.relay",
    ".kedge.v1.Context.ul",
    ".kedge.v1.Context.dl",
    ".kedge.v1.Context.instructions",
    ".kedge.v1.Context.counters",
    ".kedge.v1.ConfigureReply.found",
    ".kedge.v1.ConfigResult.operation",
    ".kedge.v1.MonitorReport.context",
];

/// RESTCONF serves them.
fn list_modules(out: &Path) -> io::Result<()> {
    println!("cargo::rerun-if-changed=../yang");
    let mut rows = Vec::new();
    for entry in fs::read_dir("../yang")? {
        let file = entry?.file_name();
        if let Some(name) = file.to_str().and_then(|file| file.strip_suffix(".yang")) {
            let path = format!(r#"concat!(env!("CARGO_MANIFEST_DIR"), "/../yang/{name}.yang")"#);
            rows.push(format!("({name:?}, include_str!({path})),\n"));
        }
    }
    rows.sort();
    fs::write(out.join("modules.rs"), format!("&[{}]", rows.concat()))
}

fn main() -> io::Result<()> {
    println!("cargo::rerun-if-changed=../proto");
    let mut files = Vec::new();
    for entry in fs::read_dir("../proto/kedge/v1")? {
        files.push(entry?.path());
    }
    files.retain(|file| file.extension().is_some_and(|ending| ending == "proto"));
    files.sort();

    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    list_modules(&out)?;
    let mut config = tonic_prost_build::Config::new();
    config.enable_type_names();
    for field in BOXED {
        config.boxed(field);
    }
    tonic_prost_build::configure()
        .codec_path("crate::codec::Strict")
        .file_descriptor_set_path(out.join("descriptors.bin"))
        .compile_with_config(config, &files, &["../proto".into()])
}
