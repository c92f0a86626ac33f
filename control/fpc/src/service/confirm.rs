//! Operations on other DPNs (Figure 19): stored at once, and undone if a DPN refuses them.

use kedge_model::{Error, Id, Key, Kind, Result, digest, limits};
use pipeline_spec::Time;

use super::operations::finish;
use super::{Env, Fpc};
use crate::edit::derive;
use crate::peers::{Confirmation, Purpose, Topics};
use crate::requests::{Batch, Step, Undo};
use crate::service::Edit;
use crate::service::confirm::derive::Work;
use crate::state::Record;

/// After a transaction that made these writes, and gave the batch its results from `first` on.
pub fn note_step(
    fpc: &Fpc,
    env: &Env,
    batch: &mut Batch,
    first: usize,
    writes: &[(Key, Option<Record>)],
) {
    let (Some(site), state) = (&fpc.site, &fpc.state) else {
        return;
    };
    // A DPN without an active node takes the change up when it has one again.
    let is_awaited = |dpn: &Id| site.dpn != *dpn && site.active(dpn).is_some();
    let mut awaits = Vec::new();
    for (key, _) in writes.iter().filter(|(key, _)| key.kind == Kind::Context) {
        let serial = fpc.state.record(key).map(|own| own.serial);
        let dpns = env
            .view(fpc)
            .dpns_holding(key)
            .into_iter()
            .filter(is_awaited);
        awaits.extend(dpns.filter_map(|dpn| Some((dpn, serial?))));
    }
    awaits.sort_unstable();
    awaits.dedup();
    if !awaits.is_empty() || !batch.unconfirmed.is_empty() {
        let results = first..batch.results.len();
        let writes = writes.iter().map(|(key, old)| Undo {
            key: key.clone(),
            before: old
                .as_ref()
                .map(|old| (old.bytes.to_vec(), state.home(old).cloned())),
            after: state.record(key).map(|new| digest(&new.bytes)),
        });
        batch.unconfirmed.push(Step {
            results,
            writes: writes.collect(),
            awaits,
        });
    }
}

pub fn confirm(fpc: &mut Fpc, now: Time, batch: Batch) {
    let mut topics = Topics::new();
    for (dpn, serial) in batch.unconfirmed.iter().flat_map(|step| &step.awaits) {
        topics.entry(dpn.clone()).or_default().0.push(*serial);
    }
    let (batch, failure) = (Box::new(batch), None);
    if let Some(site) = &fpc.site {
        let purpose = Purpose::Confirm(Confirmation { batch, failure });
        fpc.peers.ask(now, &site.node, topics, purpose);
    }
}

pub fn conclude(fpc: &mut Fpc, now: Time, mut own: Confirmation, silent: &[Id]) {
    for dpn in silent {
        let cause = format!("DPN '{dpn}' has not answered in {:?}", limits::ANSWER_TIME);
        own.refuse(dpn, None, Error::missing(cause));
    }
    match own.failure {
        Some(_) => fpc.peers.refused.push(own),
        None => finish(fpc, now, *own.batch),
    }
}

pub fn undo_refused(fpc: &mut Fpc, env: &mut Env, now: Time) {
    while env.core.rights.shared
        && let Some(refused) = fpc.peers.refused.pop()
    {
        let Confirmation { mut batch, failure } = refused;
        let (first, mut error) = failure.expect("only failures wait for the lock");
        let steps = batch.unconfirmed.split_off(first);
        if let Err(failure) = fpc.transact(env, now, |edit| undo(edit, &steps)) {
            error.cause += &format!("; it could not be undone: {}", failure.error);
        }

        batch.fail(steps[0].results.clone(), &error);
        // Its repeat is then carried out anew.
        batch.written.clear();
        finish(fpc, now, *batch);
        env.core.settle();
    }
}

fn undo(edit: &mut Edit, steps: &[Step]) -> Result<()> {
    for step in steps.iter().rev() {
        let is_changed =
            |own: &&Undo| edit.state.record(&own.key).map(|now| digest(&now.bytes)) != own.after;
        if let Some(Undo { key, .. }) = step.writes.iter().find(is_changed) {
            return Err(Error::in_use(format_args!("{key} has changed since")));
        }
        for Undo { key, before, .. } in step.writes.iter().rev() {
            match before {
                Some((bytes, home)) => {
                    edit.state.set_home(home.as_ref());
                    edit.put_encoded(key.clone(), bytes.clone());
                }
                None => edit.remove(key.clone()),
            }
        }
    }
    derive::derive(edit, Work::default())
}
