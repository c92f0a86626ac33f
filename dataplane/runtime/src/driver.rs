//! The interface between a worker and its ports, and one iteration of the polling loop.

use kedge_engine::{Burst, Packet, Ports, Worker};
use pipeline_spec::{PortId, Time};

/// One worker's receive and transmit queues. The loop is generic over it, so no call is dynamic.
pub trait Driver {
    type Packet: Packet;
    /// The transmit queues and the buffer pool, which the engine uses directly.
    type Ports: Ports<Packet = Self::Packet>;

    fn ports(&mut self) -> &mut Self::Ports;

    /// Polls each receive queue once, and passes every burst that is not empty to `deliver`.
    /// Returns whether any frame arrived.
    fn receive(
        &mut self,
        now: Time,
        deliver: impl FnMut(PortId, &mut Burst<Self::Packet>, &mut Self::Ports),
    ) -> bool;

    /// Sends frames that wait inside the driver. Returns whether any of them left.
    fn flush(&mut self) -> bool;
}

/// Runs one iteration of a worker's loop, and returns whether it found work. A worker that is not
/// yet `receiving` still takes up changes to the tables.
#[inline(always)]
pub(crate) fn poll_once<D: Driver>(
    worker: &mut Worker<D::Packet>,
    driver: &mut D,
    now: Time,
    receiving: bool,
) -> bool {
    let has_received = receiving
        && driver.receive(now, |port, burst, ports| {
            worker.receive(now, port, burst, ports)
        });
    has_received | worker.poll(now, driver.ports()) | driver.flush()
}
