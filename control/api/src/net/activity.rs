//! What each connection is doing, and which one is closed when a listener is full.

use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;

/// This many connections may wait for their first reply at the cost of idle ones. So new clients do
/// not push each other out, and a flood of strangers closes no more than this many idle clients.
const NEWCOMERS: usize = 64;

#[derive(Clone, Default)]
pub struct Activity(Arc<Mutex<State>>);

#[derive(Clone, Copy, Default)]
struct State {
    open_calls: usize,
    /// When a reply last began or ended. It is `None` until the first reply.
    last_reply: Option<Instant>,
}

/// A call is open until this is dropped.
pub struct Call(Activity);

impl Activity {
    pub fn begin_call(&self) -> Call {
        self.0.lock().open_calls += 1;
        Call(self.clone())
    }
}

impl Call {
    pub fn note_reply(&self) {
        self.0.0.lock().last_reply = Some(Instant::now());
    }
}

impl Drop for Call {
    fn drop(&mut self) {
        let mut state = self.0.0.lock();
        state.open_calls -= 1;
        state.last_reply = state.last_reply.map(|_| Instant::now());
    }
}

/// Chooses among connections, which come oldest first. One with an open call and a reply, such as a
/// stream of notifications, is never chosen.
pub fn choose_victim<'a>(
    all: impl Iterator<Item = &'a Activity>,
    evicts_idle: bool,
) -> Option<usize> {
    let (mut newcomers, mut idle) = (Vec::new(), Vec::new());
    for (position, activity) in all.enumerate() {
        let state = *activity.0.lock();
        match state.last_reply {
            None => newcomers.push(position),
            Some(since) if state.open_calls == 0 => idle.push((since, position)),
            Some(_) => {}
        }
    }
    let idlest = idle.into_iter().min().map(|(_, position)| position);
    let idlest = idlest.filter(|_| evicts_idle && newcomers.len() < NEWCOMERS);
    idlest.or(newcomers.first().copied())
}
