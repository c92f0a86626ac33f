//! Notices a packet thread that has stopped turning. A node with one would look alive and drop
//! packets, so it fails its probes at once, and then ends, to be restarted.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use anyhow::Context;
use pipeline_spec::Time;

/// Silence is counted in checks, not by the clock, so a process or machine that was paused as a
/// whole is not taken for a stalled one. These many make up the timeout.
const CHECKS: u32 = 20;
/// The silent checks after which the probes fail.
const DOUBT: u32 = 4;

/// When a thread's loop last ran, and how long it has been busy. Only that thread writes it.
#[derive(Debug, Default)]
#[repr(align(128))]
pub struct Heartbeat {
    last_turn: AtomicU64,
    busy: AtomicU64,
}

impl Heartbeat {
    /// Starts a turn of the loop. `has_worked` is about the turn before.
    #[inline(always)]
    pub fn beat(&self, now: Time, has_worked: bool) {
        if has_worked {
            let turn = now.0.saturating_sub(self.last_turn.load(Relaxed));
            self.busy.store(self.busy.load(Relaxed) + turn, Relaxed);
        }
        self.last_turn.store(now.0, Relaxed);
    }

    pub fn busy(&self) -> Duration {
        Duration::from_nanos(self.busy.load(Relaxed))
    }
}

#[derive(Clone, Debug)]
pub struct Watched {
    /// The core of a worker. The host thread has none of its own.
    pub core: Option<usize>,
    pub heartbeat: Arc<Heartbeat>,
}

/// The watchdog's thread ends when this is dropped.
pub struct Watchdog {
    _stop: Sender<()>,
}

impl Watchdog {
    pub fn start(
        threads: Vec<Watched>,
        timeout: Duration,
        report: Box<dyn Fn(Option<String>) + Send>,
    ) -> anyhow::Result<Self> {
        let (stop, stopped) = mpsc::channel();
        let watch = move || {
            let mut seen = vec![(0, 0); threads.len()];
            let mut was_stalled = false;
            while stopped.recv_timeout(timeout / CHECKS) == Err(RecvTimeoutError::Timeout) {
                for (thread, (turn, silence)) in threads.iter().zip(&mut seen) {
                    let latest = thread.heartbeat.last_turn.load(Relaxed);
                    *silence = if latest == *turn { *silence + 1 } else { 0 };
                    *turn = latest;
                }
                let silences = seen.iter().map(|(_, silence)| *silence).zip(&threads);
                let worst = silences.max_by_key(|(silence, _)| *silence);
                let stall = worst.filter(|(silence, _)| *silence >= DOUBT);
                let cause = stall.map(|(_, thread)| match thread.core {
                    Some(core) => format!("the worker on core {core} has stalled"),
                    None => "the host thread has stalled".into(),
                });
                report(cause.clone());
                match stall.zip(cause) {
                    Some(((CHECKS.., _), cause)) => end(format!("{cause} for {timeout:?}")),
                    Some((_, cause)) if !was_stalled => warn(cause),
                    None if was_stalled => warn("every thread runs again".into()),
                    _ => {}
                }
                was_stalled = stall.is_some();
            }
        };
        let thread = thread::Builder::new().name("kedge-watchdog".into());
        thread.spawn(watch).context("cannot start a thread")?;
        Ok(Self { _stop: stop })
    }
}

/// Logs from a new thread, since the stalled one may be stuck in writing to the log.
fn warn(message: String) {
    let _ = thread::Builder::new().spawn(move || tracing::warn!("{message}"));
}

/// An abort leaves a core dump that shows where the thread was.
fn end(cause: String) -> ! {
    let (done, written) = mpsc::channel::<()>();
    let _ = thread::Builder::new().spawn(move || {
        tracing::error!("{cause}, so the node ends");
        drop(done);
    });
    let _ = written.recv_timeout(Duration::from_secs(1));
    std::process::abort()
}
