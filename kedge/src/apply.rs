//! `kedge apply`

use std::path::PathBuf;

use anyhow::bail;

use crate::progress::Progress;
use crate::remote::{Endpoint, print_json};
use crate::request_file::RequestFile;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  kedge apply examples/attach.json examples/handover.json")]
pub struct Arguments {
    /// They are sent in order, until one is refused
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    #[command(flatten)]
    endpoint: Endpoint,
}

pub fn main(arguments: &Arguments) -> anyhow::Result<()> {
    // A mistyped name must not leave the work half done.
    let files = arguments.files.iter().map(|path| RequestFile::read(path));
    let files = files.collect::<anyhow::Result<Vec<_>>>()?;
    let client = arguments.endpoint.connect()?;
    let progress = Progress::of_files(files.len());
    for (index, file) in files.iter().enumerate() {
        progress.start_file(index, &file.name);
        let reply = file.submit(|request| Ok(client.apply(request)?))?;
        progress.aside(|| print_json(&reply.to_json()))?;
        match (file.refusal(&reply), files.get(index + 1)) {
            (None, _) => {}
            (Some(refusal), None) => bail!(refusal),
            (Some(refusal), Some(next)) => {
                bail!("{refusal} (nothing from {} on was sent)", next.name)
            }
        }
    }
    Ok(())
}
