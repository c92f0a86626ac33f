//! One operation: create, update, query or delete (§5.1.1).

use foldhash::HashSet;
use kedge_model::proto::{ConfigureReply, ConfigureRequest, OpType, Outcome, Target, Vport};
use kedge_model::request::CONFIGURE;
use kedge_model::{Error, Id, Key, Result};

use super::Edit;
use super::clones::make_clones;
use super::derive::derive;
use super::write::{delete, write, write_contexts, write_policy};
use crate::edit::derive::Work;
use crate::edit::scope;
use crate::edit::write::{Header, Mode};
use crate::view::select::{read, select_targets};

/// Carries out one operation. `bundle` has the entities of the bundle's earlier operations.
pub fn operate(
    edit: &mut Edit,
    tenant: &Id,
    op: ConfigureRequest,
    bundle: Option<&mut HashSet<Key>>,
) -> Result<ConfigureReply> {
    let misplaced = |leaf| {
        Err(Error::invalid("this op-type takes none")
            .at(leaf)
            .at(CONFIGURE))
    };
    let mut reply = ConfigureReply::default();
    reply.set_result(Outcome::Ok);
    match op.op_type() {
        OpType::Unspecified => {
            let error = Error::missing("it must be create, update, query or delete");
            return Err(error.at("op-type").at(CONFIGURE));
        }
        OpType::Create | OpType::Update if !op.targets.is_empty() => {
            return misplaced("targets");
        }
        OpType::Query | OpType::Delete if !op.clones.is_empty() => return misplaced("clones"),
        OpType::Create | OpType::Update => {
            scope::check_scope(&op, tenant, bundle)?;
            write_body(edit, tenant, op, &mut reply)?;
        }
        op_type @ (OpType::Query | OpType::Delete) => {
            let is_query = op_type == OpType::Query;
            // §5.1.1.1: whole entities may stand for their names.
            let named = scope::entities(&op, tenant, false)
                .into_iter()
                .map(|(key, _)| key);
            let named: Vec<_> = named.collect();
            if op.targets.is_empty() && named.is_empty() {
                return Err(Error::missing("there are none").at("targets").at(CONFIGURE));
            }
            // A query's limit counts its targets together. A deletion pauses between its targets.
            let (together, singly) =
                op.targets
                    .split_at(if is_query { op.targets.len() } else { 0 });
            let mut selected = select_targets(edit.view(), tenant, together, &named, is_query)?;
            for target in singly.chunks(1) {
                selected.extend(select_targets(edit.view(), tenant, target, &[], false)?);
                edit.tx.step();
            }
            match is_query {
                true => reply.found = Some(read(edit.view(), &selected, true)?.into()),
                false => delete(edit, selected)?,
            }
            reply.targets = op.targets;
            reply.targets.extend(named.iter().map(|key| Target {
                target: Some(key.id.to_string()),
                dpn_id: None,
            }));
        }
    }
    derive(edit, Work::default())?;
    Ok(reply)
}

fn write_body(
    edit: &mut Edit,
    tenant: &Id,
    mut op: ConfigureRequest,
    reply: &mut ConfigureReply,
) -> Result<()> {
    let header = Header {
        tenant,
        mode: if op.op_type() == OpType::Create {
            Mode::Create
        } else {
            Mode::Update
        },
        admin_state: op.admin_state,
        session_state: op.session_state,
        instructions: op.instructions.take(),
    };
    let clones = make_clones(edit, &header, &mut op)?;
    write_policy(edit, &header, op.descriptors, op.actions)?;
    for policy in op.policies {
        write(edit, &header, policy, |_| {})?;
    }
    for group in op.policy_groups {
        write(edit, &header, group, |_| {})?;
    }
    let of_clone = Header {
        mode: Mode::Create,
        instructions: header.instructions.clone(),
        ..header
    };
    let ports = clones.ports.into_iter().map(|port| (&of_clone, port));
    for (header, port) in ports.chain(op.ports.into_iter().map(|port| (&header, port))) {
        reply.ports.push(Vport {
            vport_id: port.vport_id.clone(),
            ..Vport::default()
        });
        write(edit, header, port, |_| {})?;
    }
    let contexts = clones
        .contexts
        .into_iter()
        .map(|context| (&of_clone, context));
    let contexts = contexts.chain(op.contexts.into_iter().map(|context| (&header, context)));
    reply.contexts = write_contexts(edit, contexts)?;
    Ok(())
}
