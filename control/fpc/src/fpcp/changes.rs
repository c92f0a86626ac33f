//! What each message does to a port.

use kedge_model::proto::{
    ErrorType, FpcpDeleteRequest, FpcpPort, FpcpPortRef, FpcpPortsRequest, FpcpProperty, FpcpRule,
};
use kedge_model::{Error, Result, limits, yang};

#[derive(Clone, Debug, PartialEq)]
pub enum PortChange {
    AddPort(FpcpPortsRequest),
    DeletePort(FpcpDeleteRequest),
    AddProperty(FpcpPortsRequest),
    ModifyProperty(FpcpPortsRequest),
    DeleteProperty(FpcpDeleteRequest),
    AddRule(FpcpPortsRequest),
    ModifyRule(FpcpPortsRequest),
    DeleteRule(FpcpDeleteRequest),
}

/// Evaluates `$body` for the request of any variant.
macro_rules! any {
    ($change:expr, $request:ident => $body:expr) => {
        match $change {
            Self::AddPort($request)
            | Self::AddProperty($request)
            | Self::ModifyProperty($request)
            | Self::AddRule($request)
            | Self::ModifyRule($request) => $body,
            Self::DeletePort($request)
            | Self::DeleteProperty($request)
            | Self::DeleteRule($request) => $body,
        }
    };
}

/// A property or a rule.
trait Item: Clone {
    const LIST: [&str; 2];

    fn id(&self) -> u32;

    fn at(id: u32, error: Error) -> Error {
        error.at_entry(Self::LIST[0], Self::LIST[1], id)
    }

    fn position(list: &[Self], id: u32) -> Result<usize> {
        let position = list.iter().position(|item| item.id() == id);
        position.ok_or_else(|| Self::at(id, absent()))
    }
}

impl Item for FpcpProperty {
    const LIST: [&str; 2] = ["properties", "property-id"];

    fn id(&self) -> u32 {
        self.property_id()
    }
}

impl Item for FpcpRule {
    const LIST: [&str; 2] = ["rules", "rule-id"];

    fn id(&self) -> u32 {
        self.rule_id()
    }
}

fn absent() -> Error {
    Error::missing("it does not exist")
}

fn present() -> Error {
    Error::new(ErrorType::AlreadyExists, "it already exists")
}

fn add<I: Item>(list: &mut Vec<I>, items: &[I]) -> Result<()> {
    for item in items {
        if I::position(list, item.id()).is_ok() {
            return Err(I::at(item.id(), present()));
        }
        list.push(item.clone());
    }
    Ok(())
}

fn modify<I: Item>(list: &mut [I], items: &[I]) -> Result<()> {
    for item in items {
        list[I::position(list, item.id())?] = item.clone();
    }
    Ok(())
}

fn delete<I: Item>(list: &mut Vec<I>, ids: &[u32]) -> Result<()> {
    if ids.is_empty() {
        return Err(Error::missing("there are none").at("ids"));
    }
    for &id in ids {
        list.remove(I::position(list, id)?);
    }
    Ok(())
}

pub(super) fn at_port(id: u32) -> impl Fn(Error) -> Error {
    move |error| error.at_entry("ports", "port-id", id)
}

impl PortChange {
    pub(crate) fn check(&mut self) -> Result<()> {
        let count = any!(self, request => yang::check(request, "").map(|_| request.ports.len()))?;
        match count {
            0 => Err(Error::missing("there are none").at("ports")),
            1..=limits::TIED_PORTS => Ok(()),
            _ => Err(Error::limit(
                limits::TIED_PORTS,
                "ports that one request concerns",
            )),
        }
    }

    pub(crate) fn client_id(&mut self) -> &mut Option<String> {
        any!(self, request => &mut request.client_id)
    }

    pub(crate) fn dpn_id(&self) -> Option<&str> {
        any!(self, request => request.dpn_id.as_deref())
    }

    /// Each port that it names, as it will be. `None` is deleted.
    pub(super) fn applied<'a>(
        &self,
        find: impl Fn(u32) -> Option<&'a FpcpPort>,
    ) -> Result<Vec<(u32, Option<FpcpPort>)>> {
        let written = |given: &FpcpPort| {
            let id = given.port_id();
            Ok((id, Some(self.write(find(id), given).map_err(at_port(id))?)))
        };
        let reduced = |given: &FpcpPortRef| {
            let id = given.port_id();
            Ok((id, self.reduce(find(id), &given.ids).map_err(at_port(id))?))
        };
        match self {
            Self::DeletePort(request)
            | Self::DeleteProperty(request)
            | Self::DeleteRule(request) => request.ports.iter().map(reduced).collect(),
            Self::AddPort(request)
            | Self::AddProperty(request)
            | Self::ModifyProperty(request)
            | Self::AddRule(request)
            | Self::ModifyRule(request) => request.ports.iter().map(written).collect(),
        }
    }

    fn write(&self, old: Option<&FpcpPort>, given: &FpcpPort) -> Result<FpcpPort> {
        let mut port = match (self, old) {
            (Self::AddPort(_), Some(_)) => return Err(present()),
            (Self::AddPort(_), None) => return Ok(given.clone()),
            (_, old) => old.ok_or_else(absent)?.clone(),
        };
        match self {
            Self::AddProperty(_) => add(&mut port.properties, &given.properties)?,
            Self::ModifyProperty(_) => modify(&mut port.properties, &given.properties)?,
            _ if given.properties.is_empty() => {}
            _ => return Err(Error::invalid("this message takes none").at("properties")),
        }
        match self {
            Self::ModifyRule(_) => modify(&mut port.rules, &given.rules)?,
            _ => add(&mut port.rules, &given.rules)?,
        }
        Ok(port)
    }

    fn reduce(&self, old: Option<&FpcpPort>, ids: &[u32]) -> Result<Option<FpcpPort>> {
        let mut port = old.ok_or_else(absent)?.clone();
        match self {
            Self::DeleteProperty(_) => delete(&mut port.properties, ids)?,
            Self::DeleteRule(_) => delete(&mut port.rules, ids)?,
            _ if ids.is_empty() => return Ok(None),
            _ => return Err(Error::invalid("this message takes none").at("ids")),
        }
        Ok(Some(port))
    }
}
