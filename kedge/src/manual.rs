//! `kedge completions` and `kedge man`, both made from the command line's own description.

use std::fs;
use std::path::PathBuf;

use anyhow::Context;
use clap::Command;
use clap_complete::Shell;

use crate::remote::print;
use crate::text::shown_path;

#[derive(clap::Args)]
#[command(after_help = "Examples:
  source <(kedge completions bash)
  kedge completions fish > ~/.config/fish/completions/kedge.fish")]
pub struct Completions {
    #[arg(ignore_case = true)]
    shell: Shell,
}

#[derive(clap::Args)]
#[command(after_help = "Examples:
  kedge man | man -l -
  kedge man --out /usr/local/share/man/man1")]
pub struct Man {
    /// Write kedge.1 and a page for each command into this folder
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

pub fn completions(arguments: &Completions, mut command: Command) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(arguments.shell, &mut command, "kedge", &mut script);
    print(&String::from_utf8(script)?)?;
    Ok(())
}

pub fn man(arguments: &Man, command: Command) -> anyhow::Result<()> {
    if let Some(folder) = &arguments.out {
        return fs::create_dir_all(folder)
            .and_then(|()| clap_mangen::generate_to(command, folder))
            .with_context(|| format!("cannot write to {}", shown_path(folder)));
    }
    let mut page = Vec::new();
    clap_mangen::Man::new(command).render(&mut page)?;
    print(&String::from_utf8(page)?)?;
    Ok(())
}
