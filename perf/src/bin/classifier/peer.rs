//! Drives `peers/rte_acl.c`, which documents what goes over its pipes.

use std::io::{Read, Write};
use std::path::Path;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
use kedge_engine::BURST;

use crate::sets::{Packet, Rule};

const EAL: &str = "--no-huge -m 1024 --no-pci --no-shconf --no-telemetry --log-level error --force-max-simd-bitwidth 512";

pub struct Peer {
    child: Child,
    input: ChildStdin,
    output: ChildStdout,
}

impl Peer {
    /// Starts the peer, and also returns the position of each packet's first rule.
    pub fn start(
        program: &Path,
        rules: &[Rule],
        trace: &[Packet],
        passes: usize,
    ) -> Result<(Self, Vec<Option<u32>>)> {
        let mut child = Command::new(program)
            .args(EAL.split(' '))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("cannot start the rte_acl peer")?;
        let mut peer = Self {
            input: child.stdin.take().context("no pipe to the peer")?,
            output: child.stdout.take().context("no pipe from the peer")?,
            child,
        };
        let sizes = [rules.len(), trace.len(), BURST, passes].map(|size| size as u32);
        let bounds = rules
            .iter()
            .flatten()
            .flat_map(|&(first, last)| [first, last]);
        let words = sizes.into_iter().chain(bounds).chain(trace.concat());
        let bytes: Vec<u8> = words.flat_map(u32::to_ne_bytes).collect();
        peer.input.write_all(&bytes)?;
        let answers = (trace.iter())
            .map(|_| Ok(u32::from_ne_bytes(peer.read()?).checked_sub(1)))
            .collect::<Result<_>>()?;
        Ok((peer, answers))
    }

    pub fn time(&mut self) -> Result<Duration> {
        self.input.write_all(&[0; 4])?;
        Ok(Duration::from_nanos(u64::from_ne_bytes(self.read()?)))
    }

    fn read<const N: usize>(&mut self) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        let outcome = self.output.read_exact(&mut bytes);
        outcome.context("the rte_acl peer stopped")?;
        Ok(bytes)
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        // It fails only if the peer has already gone.
        let _ = self.child.kill().and_then(|()| self.child.wait());
    }
}
