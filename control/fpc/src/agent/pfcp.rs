//! The PFCP front end's place in the agent.

use std::net::SocketAddr;

use kedge_model::Result;
use kedge_model::proto::{ListPfcpSessionsRequest, PfcpSessionPage, PfcpStatus};
use kedge_pfcp::{Datagram, Pfcp, Plane, Settings};
use pipeline_spec::Time;

use super::Agent;

impl Agent {
    /// `kernel_tunnels` are the sockets at which GTP-U from control planes is received.
    pub fn start_pfcp(&mut self, now: Time, settings: Settings, kernel_tunnels: Vec<SocketAddr>) {
        self.pfcp = Some(Box::new(Pfcp::new(now, settings, kernel_tunnels)));
    }

    pub fn receive_pfcp(&mut self, now: Time, datagram: &Datagram) {
        self.with_pfcp(now, |pfcp, plane| pfcp.receive(plane, datagram));
    }

    /// Hands over the responses and requests that wait. Call it after [`settle`](Self::settle).
    pub fn take_datagrams(&mut self) -> Vec<Datagram> {
        self.pfcp
            .as_deref_mut()
            .map(Pfcp::take_datagrams)
            .unwrap_or_default()
    }

    pub fn note_send_failures(&mut self, count: usize) {
        if let Some(pfcp) = &mut self.pfcp {
            pfcp.note_send_failures(count as u64);
        }
    }

    pub fn pfcp_status(&self) -> PfcpStatus {
        self.pfcp.as_deref().map(Pfcp::status).unwrap_or_default()
    }

    pub fn pfcp_sessions(&self, request: &ListPfcpSessionsRequest) -> Result<PfcpSessionPage> {
        let listed = self
            .pfcp
            .as_ref()
            .map(|pfcp| pfcp.list(&*self.core.pipeline, request));
        listed.unwrap_or_else(|| Ok(PfcpSessionPage::default()))
    }

    pub(super) fn with_pfcp(&mut self, now: Time, work: impl FnOnce(&mut Pfcp, &mut Plane)) {
        if let Some(pfcp) = &mut self.pfcp {
            let plane = &mut Plane {
                now,
                node: &self.core.node,
                pipeline: &mut *self.core.pipeline,
                trees: &self.core.trees,
                compiled: &self.core.compiled,
                ledger: &mut self.core.reservations,
                claims: &self.state.index.claims,
                journal: &mut self.core.journal,
            };
            work(pfcp, plane);
        }
    }
}
