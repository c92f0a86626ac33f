//! Request files, as `run`, `apply` and `replay` take them.

use std::path::Path;

use kedge_control::{Reply, Request, limits};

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

    /// The reply of `carry_out`, or the one that refuses a malformed file.
    pub fn submit(
        &self,
        carry_out: impl FnOnce(Request) -> anyhow::Result<Reply>,
    ) -> anyhow::Result<Reply> {
        Request::parse(&self.bytes).map_or_else(Ok, carry_out)
    }

    /// One line with the file, the path in it and the cause, if the request was refused.
    pub fn refusal(&self, reply: &Reply) -> Option<String> {
        reply
            .error()
            .map(|cause| format!("{} was refused: {cause}", self.name))
    }
}
