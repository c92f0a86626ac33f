//! What every worker knows of the slices. The queues belong to each port's owner.

use std::sync::Arc;

use pipeline_spec::{PortId, SliceId, Stamp};

use crate::scheduler::{Bypass, Policers};
use crate::selectors::Selectors;

pub struct Slices {
    pub selection: Selection,
    pub selectors: Selectors,
    /// A bit for each port that has queues.
    pub queued_ports: u32,
    /// Whether any port has policers.
    pub policing: bool,
    /// Whether any slice writes its label or slice id on what is encapsulated.
    pub stamping: bool,
    /// Each port's slices, indexed by the port's id.
    pub ports: Box<[Option<PortSlices>]>,
}

/// What the selectors need to see of a packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Selection {
    Nothing,
    Destination,
    AllFields,
}

pub struct PortSlices {
    pub policers: Policers,
    pub bypass: Option<Arc<Bypass>>,
    /// The slices' stamps, indexed by slice id.
    pub stamps: Box<[Stamp]>,
}

impl Slices {
    #[inline]
    pub fn needs_all_fields(&self) -> bool {
        self.selection == Selection::AllFields
    }

    #[inline]
    pub fn port(&self, port: PortId) -> Option<&PortSlices> {
        self.ports.get(usize::from(port.0))?.as_ref()
    }

    #[inline]
    pub fn bypass(&self, port: PortId) -> Option<&Bypass> {
        self.port(port)?.bypass.as_deref()
    }

    #[inline(always)]
    pub fn stamp(&self, port: PortId, slice: SliceId) -> Option<&Stamp> {
        if self.stamping {
            let stamp = self.port(port)?.stamps.get(usize::from(slice.0));
            stamp.filter(|stamp| stamp.label.is_some() || stamp.flow_label.is_some())
        } else {
            None
        }
    }
}
