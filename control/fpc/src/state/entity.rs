//! What each kind of entity refers to.

use kedge_core::{Claim, Resource};
use kedge_model::proto::{
    Action, AdminState, Context, Descriptor, Direction, Domain, Dpn, DpnGroup, Policy, PolicyGroup,
    Profile, SessionState, Tenant, Vport,
};
use kedge_model::yang::Model;
use kedge_model::{Error, Id, Key, Kind, Result, digest, yang};
use pipeline_spec::SubscriberId;
use prost::Message;

/// Something that entities refer to or have in common. The state can list who holds each.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Link {
    Entity(Key),
    /// Held by an action that copies packets to this context or vport.
    CopyTo(Key),
    /// Held by the entities that name a slice or a routing instance.
    Resource(Resource),
    /// Held by every entity of a tenant but its contexts.
    Member(Id, Kind),
    /// Held by each tenant.
    Tenants,
    /// Held by the client's tenant.
    Client(Id),
    /// Held by the subscriber's parent contexts.
    Subscriber(SubscriberId),
    /// Held by a tenant's contexts that have a `dpns` list.
    Dpns(Id),
    /// Held by the contexts that list this DPN. They are only counted.
    Dpn(Id),
    /// Held by the contexts whose vports apply to all of the tenant's (§5.2.4).
    Preprovisioned(Id),
    /// Held by a context that states a TEID or a prefix. See [`kedge_core::Claims::add`].
    Claim {
        claim: Claim,
        is_pending: bool,
    },
}

pub trait Entity: Model + Clone {
    const KIND: Kind;

    fn id(&self) -> &str;

    fn links(&self, _tenant: &Id) -> Vec<Link> {
        Vec::new()
    }

    fn key(&self, tenant: &Id) -> Key {
        Key::new(tenant, Self::KIND, self.id())
    }
}

/// An entity that operations carry.
pub trait Administered: Entity {
    fn admin(&mut self) -> &mut Option<i32>;

    fn is_enabled(&self) -> bool;
}

fn to<'a>(
    tenant: &'a Id,
    kind: Kind,
    ids: impl IntoIterator<Item = &'a String> + 'a,
) -> impl Iterator<Item = Link> + 'a {
    let keys = ids.into_iter().map(move |id| Key::new(tenant, kind, id));
    keys.map(Link::Entity)
}

macro_rules! entities {
    ($($kind:ident $id:ident $(|$entity:ident, $tenant:ident| $links:expr)?;)*) => {
        $(impl Entity for $kind {
            const KIND: Kind = Kind::$kind;

            fn id(&self) -> &str {
                self.$id()
            }

            $(fn links(&self, $tenant: &Id) -> Vec<Link> {
                let $entity = self;
                $links
            })?
        })*

        /// The key and the links of an entity from the store.
        pub fn read(tenant: &Id, kind: Kind, bytes: &[u8]) -> Result<(Key, Vec<Link>)> {
            match kind {
                $(Kind::$kind => $kind::decode(bytes).map(|own| (own.key(tenant), own.links(tenant))),)*
            }
            .map_err(Error::malformed)
        }

        /// The links of an encoded entity.
        pub fn links(key: &Key, bytes: &[u8]) -> Vec<Link> {
            match key.kind {
                $(Kind::$kind => yang::decode::<$kind>(bytes).links(&key.tenant),)*
            }
        }
    };
}

entities! {
    Tenant tenant_id |entity, tenant| tenant_links(entity, tenant);
    Domain domain_id;
    DpnGroup dpn_group_id;
    Dpn dpn_id |dpn, tenant| to(tenant, Kind::DpnGroup, &dpn.dpn_groups).collect();
    Descriptor descriptor_id;
    Action action_id |action, tenant| action_links(action, tenant);
    Policy policy_id |policy, tenant| policy_links(policy, tenant);
    PolicyGroup policy_group_id |group, tenant| to(tenant, Kind::Policy, &group.policies).collect();
    Vport vport_id |vport, tenant| to(tenant, Kind::PolicyGroup, &vport.policy_groups).collect();
    Context context_id |context, tenant| context_links(context, tenant);
}

macro_rules! administered {
    ($($kind:ident)*) => {$(
        impl Administered for $kind {
            fn admin(&mut self) -> &mut Option<i32> {
                &mut self.admin_state
            }

            fn is_enabled(&self) -> bool {
                !matches!(self.admin_state(), AdminState::Disabled | AdminState::Virtual)
            }
        }
    )*};
}

administered!(Descriptor Action Policy PolicyGroup Vport Context);

fn tenant_links(entity: &Tenant, tenant: &Id) -> Vec<Link> {
    let mut links = vec![Link::Tenants];
    links.extend(entity.clients.iter().map(|id| Link::Client(id[..].into())));
    for pool in &entity.pools {
        links.extend(to(tenant, Kind::DpnGroup, &pool.dpn_group));
        links.extend(instance(&pool.instance));
    }
    links
}

fn instance(name: &Option<String>) -> Option<Link> {
    name.as_deref()
        .map(|name| Link::Resource(Resource::Instance(name.into())))
}

fn action_links(action: &Action, tenant: &Id) -> Vec<Link> {
    let slice = action
        .qos
        .and_then(|qos| qos.nrp_id)
        .map(Resource::Slice)
        .map(Link::Resource);
    let copy = copy_target(action, tenant).map(Link::CopyTo);
    slice.into_iter().chain(copy).collect()
}

fn policy_links(policy: &Policy, tenant: &Id) -> Vec<Link> {
    let mut links = Vec::new();
    for rule in &policy.rules {
        let descriptors = rule.descriptors.iter().flat_map(|d| &d.descriptor_id);
        links.extend(to(tenant, Kind::Descriptor, descriptors));
        let actions = rule.actions.iter().flat_map(|action| &action.action_id);
        links.extend(to(tenant, Kind::Action, actions));
    }
    links
}

fn context_links(context: &Context, tenant: &Id) -> Vec<Link> {
    let mut links = Vec::with_capacity(8);
    links.extend(to(tenant, Kind::Context, &context.parent_context));
    links.extend(to(tenant, Kind::Vport, &context.vports));
    links.extend(to(tenant, Kind::DpnGroup, &context.dpn_group));
    links.extend(context.nrp_id.map(Resource::Slice).map(Link::Resource));
    links.extend(instance(&context.instance));
    if context.parent_context.is_none() {
        links.extend(subscriber(context, tenant).map(Link::Subscriber));
    }
    if !context.dpns.is_empty() {
        links.push(Link::Dpns(tenant.clone()));
        links.extend(
            context
                .dpns
                .iter()
                .map(|own| Link::Dpn(own.dpn_id().into())),
        );
    }
    if preprovisions(context) {
        links.push(Link::Preprovisioned(tenant.clone()));
    }
    let is_dormant = context.admin_state() == AdminState::Virtual
        || context.session_state() == SessionState::Incomplete;
    // A child is dormant with its parent.
    let is_pending = !is_dormant && context.parent_context.is_none();
    let claim = |claim| Link::Claim { claim, is_pending };
    let prefixes = context.delegated_ip_prefixes.iter();
    links.extend(prefixes.map(|prefix| claim(Claim::prefix(context.instance.as_deref(), prefix))));
    for profile in profiles(context) {
        links.extend(instance(&profile.transport_instance));
        let relayed = profile.relay.as_ref().and_then(|r| r.tunnel_identifier);
        links.extend(relayed.map(Claim::teid).map(claim));
        if let Some(tunnel) = &profile.mobility_tunnel_parameters {
            links.extend(tunnel.tunnel_identifier.map(Claim::teid).map(claim));
            links.extend(to(tenant, Kind::Descriptor, &tunnel.tft_reference));
            links.extend(to(tenant, Kind::Descriptor, &tunnel.selector_reference));
        }
    }
    links
}

pub fn copy_target(action: &Action, tenant: &Id) -> Option<Key> {
    let destination = action.destination.as_ref()?;
    match (&destination.port_ref, &destination.context_ref) {
        (Some(vport), _) => Some(Key::new(tenant, Kind::Vport, vport)),
        (_, Some(context)) => Some(Key::new(tenant, Kind::Context, context)),
        _ => None,
    }
}

pub fn profiles(context: &Context) -> impl Iterator<Item = &Profile> {
    let listed = context.dpns.iter().flat_map(|dpn| &dpn.profile);
    let plain = context.ul.iter().chain(&context.dl).map(Box::as_ref);
    plain.chain(listed)
}

/// A digest with the top bit set. Without one, a session is its own subscriber, under its own
/// id.
pub fn subscriber(context: &Context, tenant: &str) -> Option<SubscriberId> {
    let digest = match (context.imsi, &context.mobile_node) {
        (Some(imsi), _) => digest((tenant, 0_u8, imsi)),
        (_, Some(name)) => digest((tenant, 1_u8, name)),
        _ => return None,
    };
    Some(SubscriberId(digest | 1 << 63))
}

/// Figure 26: a context with no UE, that puts its vports on the DPN as a whole.
fn preprovisions(context: &Context) -> bool {
    !context.vports.is_empty()
        && context
            .dpns
            .iter()
            .any(|dpn| dpn.direction() == Direction::Both)
        && context.delegated_ip_prefixes.is_empty()
        && context.parent_context.is_none()
        && profiles(context).all(|p| p.mobility_tunnel_parameters.is_none())
        && context.is_enabled()
        && context.session_state() != SessionState::Incomplete
}
