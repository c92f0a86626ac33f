//! Carrying out operations and requests about monitors, at once or after their delay.

use std::time::Duration;

use foldhash::HashMap;
use kedge_model::proto::{
    ConfigResult, ConfigureReply, ConfigureRequest, MonitorReply, OpResult, Outcome, Strategy,
    notification,
};
use kedge_model::{MonitorRequest, Result, limits, yang};
use pipeline_spec::{Change, Time};
use prost::Message;

use super::confirm::{confirm, note_step};
use super::{Env, Fpc};
use crate::edit::operation;
use crate::record::Owner;
use crate::requests::{Batch, Body, Waiting, answer};

/// Refuses a request that would have to wait and finds no room for that.
pub fn batch(
    fpc: &Fpc,
    env: &Env,
    now: Time,
    body: Body,
    operations: Vec<ConfigureRequest>,
    strategy: Option<Strategy>,
) -> Result<Batch> {
    let client = operations.iter().find_map(|op| op.client_id.clone());
    let client = client.unwrap_or_default();
    let tenant = fpc.state.tenant_of(&client);
    if operations.iter().any(|op| op.delay() > 0) {
        fpc.delayed.check_room(env.core, &tenant, body.bytes)?;
    }
    fpc.peers.check_room()?;
    let dpn = env.view(fpc).dpn().cloned();
    Ok(Batch::new(
        now,
        (tenant, client),
        dpn,
        body,
        operations,
        strategy,
    ))
}

/// Runs what is due of a new batch. `reply` makes the reply from the results, and
/// `encode` encodes it for a repeat of the request.
pub fn start<R: yang::Model>(
    fpc: &mut Fpc,
    env: &mut Env,
    now: Time,
    mut batch: Batch,
    reply: fn(Vec<ConfigureReply>) -> R,
    encode: fn(&mut R, &mut Env) -> Vec<u8>,
) -> R {
    // What was due before this request arrived goes first.
    run_delayed(fpc, env, now);
    if let Some(first) = batch.digest.and_then(|digest| fpc.replies.reply(digest)) {
        return yang::decode(first);
    }
    let due = run(fpc, env, now, &mut batch);
    let goes_on = due.is_some() || !batch.unconfirmed.is_empty();
    let mut reply = reply(match goes_on {
        true => batch.results_so_far(),
        false => std::mem::take(&mut batch.results),
    });
    if let Some(digest) = batch.digest.filter(|_| batch.is_worth_remembering()) {
        let encoded = encode(&mut reply, env);
        batch
            .first_reply
            .extend(if goes_on { &encoded[..] } else { &[] });
        let written = batch.written.iter().inspect(|_| env.step());
        fpc.replies.remember(digest, encoded, written);
    }
    if goes_on {
        go_on(fpc, env, now, due, batch);
    }
    reply
}

/// Encodes a reply, with pauses if it has many contexts. Encoded messages merge when they are
/// joined, and their lists then follow each other.
pub fn encode_reply(reply: &mut ConfigureReply, env: &mut Env) -> Vec<u8> {
    if reply.contexts.len() <= limits::PAGE {
        return reply.encode_to_vec();
    }
    let contexts = std::mem::take(&mut reply.contexts);
    let (mut encoded, mut part) = (reply.encode_to_vec(), ConfigureReply::default());
    let encode = |context| {
        part.contexts.push(context);
        part.encode(&mut encoded).expect("a vector has room");
        env.step();
        part.contexts.remove(0)
    };
    reply.contexts = contexts.into_iter().map(encode).collect();
    encoded
}

/// Runs the steps that are due, and returns when the next one is.
fn run(fpc: &mut Fpc, env: &mut Env, now: Time, batch: &mut Batch) -> Option<Time> {
    loop {
        let due = batch.due()?;
        if due > now {
            return Some(due);
        }
        run_step(fpc, env, now, batch);
    }
}

/// Runs the next operation, or all of an atomic batch, as one transaction.
fn run_step(fpc: &mut Fpc, env: &mut Env, now: Time, batch: &mut Batch) {
    let count = if batch.is_atomic {
        batch.waiting.len()
    } else {
        1
    };
    let mut op_ids = Vec::with_capacity(count);
    // The last operation to change each session, to blame for a conflict that it is in.
    let mut writers = HashMap::default();
    let step = fpc.transact(env, now, |edit| {
        edit.state.set_home(batch.dpn.as_ref());
        let mut results = Vec::with_capacity(count);
        while op_ids.len() < count
            && let Some(op) = batch.waiting.pop_front()
        {
            let (op_id, first_change) = (op.op_id, edit.tx.changes().len());
            op_ids.push(op_id);
            let done = operation::operate(edit, &batch.tenant, op, batch.in_scope.as_mut())?;
            results.push(answer(op_id, done));
            for change in edit.tx.changes()[first_change..]
                .iter()
                .take_while(|_| count > 1)
            {
                if let Change::PutSession(id, _) = change {
                    writers.insert(id.0, op_ids.len() - 1);
                }
            }
        }
        Ok(results)
    });
    match step {
        Ok((results, writes)) => {
            let first = batch.results.len();
            batch.results.extend(results);
            note_step(fpc, env, batch, first, &writes);
            let keys = writes.into_iter().map(|(key, _)| key);
            batch.written.extend(keys.inspect(|_| env.step()));
        }
        Err(failure) => {
            let blamed = failure.sessions.iter().filter_map(|own| writers.get(own));
            let culprit = op_ids[blamed.max().copied().unwrap_or(op_ids.len() - 1)];
            batch.abort(op_ids, culprit, &failure.error);
        }
    }
}

/// An operator who names a client of another tenant than `default` has that client's rights.
pub fn monitor(
    fpc: &mut Fpc,
    env: &mut Env,
    now: Time,
    mut request: MonitorRequest,
    is_operator: bool,
) -> Result<MonitorReply> {
    let bytes = request.check()?;
    run_delayed(fpc, env, now);
    let header = request.header();
    let tenant = fpc.state.tenant_of(header.client_id());
    let owner = Owner {
        is_operator: is_operator && tenant == fpc.state.default_tenant,
        client: header.client_id().into(),
        tenant,
        dpn: env.view(fpc).dpn().cloned(),
    };
    let mut reply = MonitorReply::default();
    if header.delay() == 0 {
        reply.reports = fpc.with_monitors(env, |all, view, out| {
            all.carry_out(view, out, now, &owner, request)
        })?;
        reply.set_monitor_result(Outcome::Ok);
        return Ok(reply);
    }
    let due = now + Duration::from_millis(header.delay().into());
    fpc.delayed.check_room(env.core, &owner.tenant, bytes)?;
    let waiting = Waiting::Monitors(owner, Box::new(request));
    env.core.journal.mark(fpc.delayed.add(due, bytes, waiting));
    reply.set_monitor_result(Outcome::OkNotifyFollows);
    Ok(reply)
}

pub fn run_delayed(fpc: &mut Fpc, env: &mut Env, now: Time) {
    while env.core.rights.shared
        && let Some((slot, due, request)) = fpc.delayed.pop_due(now)
    {
        env.core.journal.mark(slot);
        match request {
            Waiting::Operations(mut batch) => match run(fpc, env, due, &mut batch) {
                None if batch.unconfirmed.is_empty() => finish(fpc, due, *batch),
                later => go_on(fpc, env, now, later, *batch),
            },
            Waiting::Monitors(owner, mut request) => {
                let (name, op_id) = (request.name(), request.header().op_id);
                let done = fpc.with_monitors(env, |all, view, out| {
                    all.carry_out(view, out, now, &owner, *request)
                });
                let mut body = answer(
                    op_id,
                    done.map_or_else(|error| error.at(name).into(), |_| ConfigureReply::default()),
                );
                body.result.get_or_insert(Outcome::Ok.into());
                let kind = config_result(vec![body], false);
                fpc.notifications
                    .send(now, Some(&owner.tenant), Some(&owner.client), kind);
            }
        }
        env.core.settle();
    }
}

/// Has a batch wait until it is `due`, or else for other DPNs to confirm it.
fn go_on(fpc: &mut Fpc, env: &mut Env, now: Time, due: Option<Time>, batch: Batch) {
    let Some(due) = due else {
        return confirm(fpc, now, batch);
    };
    let (bytes, waiting) = (batch.bytes, Waiting::Operations(Box::new(batch)));
    env.core.journal.mark(fpc.delayed.add(due, bytes, waiting));
}

/// Tells the client how a batch that had to wait has ended.
pub fn finish(fpc: &mut Fpc, now: Time, batch: Batch) {
    match batch.digest {
        Some(digest) if batch.is_worth_remembering() => {
            fpc.replies
                .remember(digest, batch.first_reply, batch.written.iter());
        }
        Some(digest) => fpc.replies.forget(digest),
        None => {}
    }
    let kind = config_result(batch.results, batch.is_bundle);
    fpc.notifications
        .send(now, Some(&batch.tenant), Some(&batch.client), kind);
}

fn config_result(results: Vec<ConfigureReply>, is_bundle: bool) -> notification::Kind {
    let mut results = results.into_iter().map(op_result);
    notification::Kind::ConfigResultNotification(ConfigResult {
        operation: (!is_bundle).then(|| results.next().unwrap_or_default().into()),
        bundles: results.collect(),
        ..ConfigResult::default()
    })
}

/// The 3GPP module has no place for a TEID in a notification's `contexts`. So a context with
/// tunnel parameters is also under `kedge:contexts`, and has them only there.
fn op_result(mut body: ConfigureReply) -> OpResult {
    for context in &mut body.contexts {
        let whole = context.clone();
        for profile in context.ul.iter_mut().chain(&mut context.dl) {
            profile.mobility_tunnel_parameters = None;
        }
        if *context != whole {
            body.found.get_or_insert_default().contexts.push(whole);
        }
    }
    OpResult {
        op_status: body.result.take(),
        body: Some(body),
    }
}
