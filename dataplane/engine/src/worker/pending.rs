//! Packets that wait to enter the path in a burst of their own: copies, packets from one UE to
//! another, packets out of an SRv6 path, and those that an idle UE's buffer has released.

use pipeline_spec::{Check, DropReason, Generated, limits};

use super::context::Context;
use crate::job::{Extent, Flags, Job, JobMeta, PacketMeta, Verdict};
use crate::tables::directory::IngressKey;
use crate::tables::rule_table::Step;
use crate::{BURST, Packet, Pool};

/// Each step of an interface's rule and of a policy may copy each packet of a burst, and each
/// layer that packets are led through may leave a burst waiting.
const CAPACITY: usize = BURST * (2 * limits::STEPS_PER_RULE + 2 * limits::PASSES);

/// It is a stack of runs: a burst takes only the jobs that were added since it began.
pub(super) struct Pending<P>(Vec<Job<P>>);

impl<P: Packet> Pending<P> {
    pub fn new() -> Self {
        Self(Vec::with_capacity(CAPACITY))
    }

    /// Where the run of the next job starts.
    #[inline(always)]
    pub fn mark(&self) -> usize {
        self.0.len()
    }

    pub fn push(&mut self, cx: &Context<'_>, packet: P, meta: JobMeta) {
        match self.0.len() < CAPACITY {
            true => self.0.push(Job { packet, meta }),
            false => cx.discard(packet, DropReason::NoBuffer),
        }
    }

    /// Takes up to a burst of the oldest jobs since `mark`.
    pub fn take(&mut self, mark: usize) -> impl Iterator<Item = Job<P>> {
        self.0.drain(mark..self.0.len().min(mark + BURST))
    }

    /// Makes the copy that a rule's `step` asks for. Copies are not copied again.
    pub fn copy(
        &mut self,
        cx: &Context<'_>,
        pool: &mut impl Pool<Packet = P>,
        packet: &P,
        of: &PacketMeta,
        step: &Step,
    ) {
        let bytes = of
            .ip
            .of(packet.bytes())
            .ok()
            .filter(|_| !of.flags.contains(Flags::COPY));
        let Some((bytes, mut copy)) =
            bytes.and_then(|bytes| Some((bytes, cx.make(pool, Generated::Copy, bytes.len())?)))
        else {
            return;
        };
        copy.bytes_mut().copy_from_slice(bytes);
        let mut meta = PacketMeta {
            ip: Extent::new(0, bytes.len(), of.ip.v6),
            flags: Flags::COPY,
            interface: of.interface,
            ..PacketMeta::default()
        };
        let next = match step {
            &Step::Mirror(path, format, dscp) => Verdict::Mirror(path, format, dscp),
            Step::Copy(target) => match target.load(cx.view.guard) {
                Some(&(instance, prefix)) => {
                    meta.ingress = IngressKey::plain(instance, Check::Destination);
                    Verdict::ToPrefix(prefix)
                }
                None => DropReason::NoContext.into(),
            },
            _ => unreachable!("only these two steps make copies"),
        };
        self.push(cx, copy, JobMeta::new(meta, next));
    }
}
