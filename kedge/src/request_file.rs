//! Request files, as `run`, `apply` and `replay` take them.

use std::path::Path;

use kedge_model::{Reply, Request, limits, yang};

use crate::text;

pub struct RequestFile {
    pub name: String,
    bytes: Vec<u8>,
}

impl RequestFile {
    pub fn read(path: &Path) -> anyhow::Result<Self> {
        Ok(Self {
            name: text::shown_path(path),
            bytes: text::read(path, limits::FILE_BYTES as u64)?,
        })
    }

    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The reply of `carry_out`, or the one that refuses a malformed file.
    pub fn submit(
        &self,
        carry_out: impl FnOnce(Request) -> anyhow::Result<Reply>,
    ) -> anyhow::Result<Reply> {
        Request::parse(&self.bytes).map_or_else(Ok, carry_out)
    }

    /// One line with the file, the path in it, the cause and the line, if the request was refused.
    pub fn refusal(&self, reply: &Reply) -> Option<String> {
        let cause = reply.error()?;
        let line = self.line_of(&cause).map(|line| format!(" (line {line})"));
        let line = line.unwrap_or_default();
        Some(format!("{} was refused: {cause}{line}", self.name))
    }

    /// Where the file has what the path of a refusal names.
    pub fn line_of(&self, refusal: &str) -> Option<usize> {
        yang::line_of(&kedge_model::text::decode(&self.bytes).ok()?, refusal)
    }
}
