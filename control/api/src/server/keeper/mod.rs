//! The control thread's side of the store.
//!
//! One group of writes is on its way at a time, and the next gathers meanwhile. If one fails, both
//! are undone, since the second may build on the first.

mod place;

use std::time::{Duration, Instant};

use kedge_fpc::{Occasion, Rights};
use kedge_store::cluster::Floating;
use kedge_store::{Backing, News, Order, Orders, Slot, Store, StoreError};

use self::place::Drain;
use super::outlet::{Answer, Outlet, Output};
use super::{Listen, now};
use crate::{Agent, Health, Trouble};

/// Misfits that the log names at the start.
const LOGGED: usize = 10;

/// The right to change what a cluster's nodes share. A single node always has it.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    None,
    Asked,
    /// It has just come, so the changes that have waited run whoever else waits.
    Fresh {
        is_wanted: bool,
    },
    Held,
    Ending,
}

pub enum Permit<'a> {
    Go,
    Wait,
    Refuse(&'a str),
}

pub struct Keeper {
    backing: Backing,
    health: Health,
    lease: Duration,
    floating: Option<Floating>,
    turn: Turn,
    is_active: bool,
    /// Why nothing can be stored.
    outage: Option<String>,
    /// Why what is not yet stored must be undone, once nothing is on its way.
    doom: Option<String>,
    on_its_way: Option<(Vec<Slot>, Output)>,
    drain: Option<Drain>,
    next_load_report: Instant,
}

impl Keeper {
    /// Returns once the agent has all that is stored.
    pub fn start(
        agent: &mut Agent,
        store: Store,
        checkpoint: Duration,
        listen: &Listen,
    ) -> Result<Self, StoreError> {
        let (mut floating, mut lease) = (None, Duration::MAX);
        agent.start_storing(checkpoint);
        let backing = match store {
            Store::Disk(disk) => disk.start()?,
            Store::Cluster(cluster) => {
                let settings = cluster.settings.clone();
                agent.set_active(false);
                agent.join(now(), settings.node, settings.dpn.into());
                let backing = cluster.join(agent.node())?;
                lease = settings.lease;
                if let Some(interface) = &settings.pfcp_interface {
                    let addresses = listen.pfcp.iter().map(|own| own.ip()).collect();
                    let bad =
                        |cause| StoreError::Other(format!("`pfcp_interface` {interface}: {cause}"));
                    floating = Some(Floating::new(interface, addresses, lease).map_err(bad)?);
                }
                backing
            }
        };
        let keeper = Self {
            backing,
            health: listen.health.clone(),
            lease,
            floating,
            turn: Turn::None,
            is_active: false,
            outage: None,
            doom: None,
            on_its_way: None,
            drain: None,
            next_load_report: Instant::now(),
        };
        keeper.grant(agent);
        let started = Instant::now();
        let records = keeper.adopt(agent, Vec::new(), Occasion::Start);
        let status = agent.store_status(LOGGED);
        tracing::info!(
            "loaded {records} stored records in {:.3?}",
            started.elapsed()
        );
        if status.misfits > 0 {
            let count = status.misfits;
            tracing::warn!(
                "{count} stored records do not fit this node; they are kept, and are not in force"
            );
            status
                .misfit_causes
                .iter()
                .for_each(|cause| tracing::warn!("not in force: {cause}"));
        }
        Ok(keeper)
    }

    pub fn wake_with(&self, wake: impl Fn() + Send + 'static) {
        wake();
        self.backing.shelf.lock().waker = Some(Box::new(wake));
    }

    pub fn orders(&self) -> Orders {
        self.backing.orders.clone()
    }

    fn order(&self, order: Order) {
        (self.backing.orders)(order);
    }

    pub fn is_active(&self) -> bool {
        self.is_active
    }

    pub fn is_writing(&self) -> bool {
        self.on_its_way.is_some()
    }

    pub fn permit(&mut self) -> Permit<'_> {
        match (&self.outage, self.turn) {
            (Some(cause), _) => Permit::Refuse(cause),
            (None, Turn::Fresh { .. } | Turn::Held) if self.doom.is_none() => Permit::Go,
            _ => Permit::Wait,
        }
    }

    fn grant(&self, agent: &mut Agent) {
        let is_refusing = self.outage.is_some() || self.doom.is_some();
        let rights = Rights {
            shared: matches!(self.turn, Turn::Fresh { .. } | Turn::Held) && !is_refusing,
            own: self.is_active && self.drain.is_none(),
            is_refusing,
        };
        agent.set_rights(now(), rights);
    }

    /// Has the agent take up these slots, and those that other nodes have written. Says how many.
    fn adopt(&self, agent: &mut Agent, mut slots: Vec<Slot>, occasion: Occasion) -> usize {
        let mut shelf = self.backing.shelf.lock();
        agent.note_store(shelf.bytes, &self.outage);
        slots.append(&mut std::mem::take(&mut shelf.stale));
        slots.sort_unstable();
        slots.dedup();
        let writes = Vec::from_iter(
            slots
                .into_iter()
                .map(|own| (own, shelf.records.get(&own).cloned())),
        );
        drop(shelf);
        if !writes.is_empty() {
            agent.adopt(now(), &writes, occasion);
            agent.settle();
        }
        writes.len()
    }

    /// Acts on the store's news. `answers` are those of the group that is gathering.
    pub fn hear(&mut self, agent: &mut Agent, outlet: &mut Outlet, answers: &mut Vec<Answer>) {
        let news = std::mem::take(&mut self.backing.shelf.lock().news);
        let (mut failed, mut mail, mut role) = (None, Vec::new(), None);
        for news in news {
            match news {
                News::Stored => self
                    .on_its_way
                    .take()
                    .into_iter()
                    .for_each(|(_, output)| self.release(agent, outlet, output)),
                News::Failed(cause) => (failed, self.doom) = (self.on_its_way.take(), Some(cause)),
                News::Lost(cause) => {
                    tracing::error!("changes are refused: {cause}");
                    (self.turn, self.doom) = (Turn::None, Some(cause.clone()));
                    self.set_outage(Some(cause));
                }
                News::Found => {
                    tracing::info!("changes can be stored again");
                    self.set_outage(None);
                }
                News::Turn => self.turn = Turn::Fresh { is_wanted: false },
                News::TurnWanted => match &mut self.turn {
                    Turn::Fresh { is_wanted } => *is_wanted = true,
                    turn @ Turn::Held => *turn = Turn::Ending,
                    _ => {}
                },
                News::Role { is_active } => role = Some(is_active),
                News::Roster(roster) => agent.set_roster(now(), roster),
                News::Mail(more) => mail.extend(more),
            }
        }
        if role == Some(false) {
            self.give_way(agent);
        }
        match self.doom.take_if(|_| self.on_its_way.is_none()) {
            Some(cause) => self.undo(agent, outlet, answers, failed, &cause),
            None => drop(self.adopt(agent, Vec::new(), Occasion::Following)),
        }
        if role == Some(true) {
            self.take_over(agent);
        }
        self.grant(agent);
        if !mail.is_empty() {
            outlet.receive(agent, mail);
        }
    }

    fn undo(
        &mut self,
        agent: &mut Agent,
        outlet: &mut Outlet,
        answers: &mut Vec<Answer>,
        failed: Option<(Vec<Slot>, Output)>,
        cause: &str,
    ) {
        let (slots, output) = failed.unzip();
        let mut slots = slots.unwrap_or_default();
        slots.extend(agent.take_changed(true, true));
        if slots.is_empty() {
            self.adopt(agent, slots, Occasion::Following);
            return;
        }
        self.adopt(agent, slots, Occasion::Undoing);
        for output in output.into_iter().chain([Outlet::collect(agent, answers)]) {
            outlet.refuse(agent, output, cause);
        }
    }

    fn set_outage(&mut self, cause: Option<String>) {
        let trouble = cause
            .as_ref()
            .map(|cause| Trouble::Unready(format!("changes are refused: {cause}")));
        self.health.report("store", trouble);
        self.outage = cause;
    }

    fn release(&self, agent: &mut Agent, outlet: &mut Outlet, output: Output) {
        let mail = outlet.release(agent, output);
        if !mail.is_empty() && self.outage.is_none() {
            self.order(Order::Send(mail));
        }
    }

    /// Hands the store what has changed, unless it is busy. `has_parked` says that changes wait.
    pub fn flush(
        &mut self,
        agent: &mut Agent,
        outlet: &mut Outlet,
        answers: &mut Vec<Answer>,
        has_parked: bool,
    ) {
        self.watch_place(agent);
        if let Turn::Fresh { is_wanted } = self.turn
            && self.doom.is_none()
        {
            self.turn = if is_wanted { Turn::Ending } else { Turn::Held };
        }
        if self.on_its_way.is_none() && self.doom.is_none() {
            let is_open = self.outage.is_none();
            let has_turn = matches!(self.turn, Turn::Held | Turn::Ending);
            let slots = agent.take_changed(is_open && has_turn, is_open && self.is_active);
            let output = Outlet::collect(agent, answers);
            if slots.is_empty() {
                self.release(agent, outlet, output);
            } else {
                self.order(Order::Write(agent.writes(&slots)));
                self.on_its_way = Some((slots, output));
            }
            // The store's thread takes its orders in turn, so these come after the write.
            if self.turn == Turn::Ending {
                self.turn = Turn::None;
                self.order(Order::YieldTurn);
            }
            if let Some(drain) = self
                .drain
                .as_mut()
                .filter(|own| !own.has_stepped_down && self.on_its_way.is_none())
            {
                drain.has_stepped_down = true;
                self.order(Order::StepDown);
            }
        }
        if self.turn == Turn::None
            && self.outage.is_none()
            && (has_parked || agent.wants_turn(now()))
        {
            self.turn = Turn::Asked;
            self.order(Order::AskTurn);
        }
        self.grant(agent);
    }

    pub fn stop(mut self, agent: &mut Agent) {
        if agent.site().is_some() {
            agent.set_active(false);
        }
        self.floating.iter_mut().for_each(|own| own.hold(false));
        self.order(Order::Stop);
        // A disk that hangs must not keep the process.
        if self.on_its_way.is_none() {
            _ = self.backing.thread.join();
        }
    }
}
