//! Cloning (§5.1.1.3). A clone and the operation's changes to it are written as one new entity.

use foldhash::HashMap;
use kedge_model::proto::{ConfigureRequest, Context, Vport};
use kedge_model::request::CONFIGURE;
use kedge_model::{Error, Key, Result, yang};

use super::Edit;
use crate::edit::write::{Header, patched};
use crate::state::{Entity, State};

#[derive(Default)]
pub struct Clones {
    pub ports: Vec<Vport>,
    pub contexts: Vec<Context>,
}

/// An operation's entities of one kind, some of which turn out to be changes to clones.
struct Body<E> {
    entities: Vec<Option<E>>,
    positions: HashMap<String, usize>,
}

impl<E: Entity> Body<E> {
    fn new(entities: Vec<E>) -> Self {
        Self {
            positions: entities
                .iter()
                .map(|e| e.id().to_owned())
                .zip(0..)
                .collect(),
            entities: entities.into_iter().map(Some).collect(),
        }
    }

    /// The entity to clone: the stored one, or else, as in Figure 24, one that this operation
    /// creates.
    fn source(&self, state: &State, header: &Header<'_>, id: &str) -> Option<E> {
        let stored = state.get(&Key::new(header.tenant, E::KIND, id));
        stored.or_else(|| self.entities[*self.positions.get(id)?].clone())
    }

    fn take(&mut self, id: &str) -> E {
        let position = self.positions.get(id);
        position
            .and_then(|&position| self.entities[position].take())
            .unwrap_or_default()
    }

    fn rest(self) -> Vec<E> {
        self.entities.into_iter().flatten().collect()
    }
}

/// Takes the changes to the clones out of `op`. A clone has the operation's admin and session
/// state, not its source's, so a source may be a virtual template.
pub fn make_clones(edit: &Edit, header: &Header<'_>, op: &mut ConfigureRequest) -> Result<Clones> {
    let mut clones = Clones::default();
    if op.clones.is_empty() {
        return Ok(clones);
    }
    let mut contexts = Body::new(std::mem::take(&mut op.contexts));
    let mut ports = Body::new(std::mem::take(&mut op.ports));
    for clone in &op.clones {
        let (id, source) = (clone.entity(), clone.source());
        let at = |error: Error| error.at_entry("clones", "entity", id).at(CONFIGURE);
        if let Some(mut context) = contexts.source(edit.state, header, source) {
            context.context_id = clone.entity.clone();
            context.cloned_from = clone.source.clone();
            (context.admin_state, context.session_state) = (None, None);
            clones
                .contexts
                .push(patched(context, contexts.take(id)).map_err(at)?);
        } else if let Some(mut port) = ports.source(edit.state, header, source) {
            let changes = ports.take(id);
            (port.vport_id, port.admin_state) = (clone.entity.clone(), None);
            port.policy_groups
                .retain(|_| changes.policy_groups.is_empty());
            clones.ports.push(yang::merge(&port, &changes));
        } else {
            let cause = format!("no context or vport is named '{source}'");
            return Err(at(Error::missing(cause).at("source")));
        }
    }
    (op.contexts, op.ports) = (contexts.rest(), ports.rest());
    Ok(clones)
}
