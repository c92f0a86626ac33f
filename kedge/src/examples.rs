//! `kedge examples`. The files are in the binary, because `cargo install` installs nothing else.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};

use crate::remote::print;
use crate::text::shown_path;

const FILES: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/examples.rs"));

#[derive(clap::Args)]
#[command(after_help = "Example:\n  kedge examples && kedge run --config examples/node.toml")]
pub struct Arguments {
    /// The folder to write them to
    #[arg(default_value = "examples", value_name = "DIR")]
    folder: PathBuf,
}

pub fn main(Arguments { folder }: &Arguments) -> anyhow::Result<()> {
    let mut missing = Vec::new();
    for &(name, content) in FILES {
        let path = folder.join(name);
        match fs::symlink_metadata(&path) {
            Ok(found) => ensure!(
                found.len() == content.len() as u64
                    && fs::read(&path).is_ok_and(|own| own == content),
                "{} exists and is not the example, so nothing was written. Name another folder.",
                shown_path(&path)
            ),
            Err(_) => missing.push((path, content)),
        }
    }
    for (path, content) in missing {
        write(&path, content).with_context(|| format!("cannot write {}", shown_path(&path)))?;
    }
    print(&format!("The examples are in {}\n", shown_path(folder)))?;
    Ok(())
}

fn write(path: &Path, content: &[u8]) -> io::Result<()> {
    path.parent().map_or(Ok(()), fs::create_dir_all)?;
    let mode = if content.starts_with(b"#!") {
        0o777
    } else {
        0o666
    };
    let mut options = OpenOptions::new();
    options.write(true).create_new(true).mode(mode);
    options.open(path)?.write_all(content)
}
