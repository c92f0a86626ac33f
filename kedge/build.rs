//! Lists the files that `kedge examples` writes.

use std::path::PathBuf;
use std::{env, fs, io};

/// Each folder of the repository, and its place among the examples.
const FOLDERS: [(&str, &str); 2] = [
    ("../examples", ""),
    ("../control/proto/kedge/v1", "proto/kedge/v1/"),
];

fn main() -> io::Result<()> {
    let mut rows = Vec::new();
    for (folder, place) in FOLDERS {
        println!("cargo::rerun-if-changed={folder}");
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            if entry.file_type()?.is_file() && !name.starts_with('.') {
                let path = format!(r#"concat!(env!("CARGO_MANIFEST_DIR"), "/{folder}/{name}")"#);
                rows.push(format!("(\"{place}{name}\", include_bytes!({path})),\n"));
            }
        }
    }
    rows.sort();
    let out = PathBuf::from(env::var_os("OUT_DIR").expect("cargo sets OUT_DIR"));
    fs::write(out.join("examples.rs"), format!("&[{}]", rows.concat()))
}
