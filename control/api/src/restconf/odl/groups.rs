//! OpenDaylight's clients name DPN groups that they never define.

use std::collections::BTreeSet;

use kedge_fpc::{Caller, Prepared};
use kedge_model::proto::{
    ConfigureRequest, DataTrees, DpnGroup, EditRequest, ErrorType, FpcTopology, Tenant, Tenants,
};
use kedge_model::{Reply, Request};
use pipeline_spec::Time;

use crate::Agent;
use crate::restconf::resource::escaped;

/// Carries out a request after defining those groups, empty. A refusal leaves none of them behind.
pub fn apply(agent: &mut Agent, caller: &Caller, now: Time, request: Prepared) -> Reply {
    let path = |(tenant, group): &(String, String)| {
        let (tenant, group) = (escaped(tenant), escaped(group));
        format!("/tenants/tenant={tenant}/fpc-topology/dpn-groups={group}")
    };
    let mut absent = named_groups(agent, caller, request.request());
    absent.retain(|named| {
        let tenant = format!("/tenants/tenant={}/tenant-id", escaped(&named.0));
        let mut get = |path: &str| agent.serving(caller).get(path);
        let is_absent = get(&path(named)).is_err_and(|error| error.kind == ErrorType::Missing);
        is_absent && get(&tenant).is_ok()
    });
    let mut run = |request: Prepared| agent.serving(caller).apply(now, request);
    let edit = |delete, merge| Request::Edit(Box::new(EditRequest { delete, merge })).into();
    // One that cannot be defined makes the request itself fail, with a cause.
    absent.retain(|named| {
        run(edit(Vec::new(), Some(defined(named))))
            .error()
            .is_none()
    });
    let reply = run(request);
    if reply.error().is_some() {
        for named in &absent {
            // This is refused if an earlier operation of a bundle uses the group.
            run(edit(vec![path(named)], None));
        }
    }
    reply
}

/// Gives the tenant and the id of each DPN group that the request names.
fn named_groups(agent: &Agent, caller: &Caller, request: &Request) -> BTreeSet<(String, String)> {
    let mut named = BTreeSet::new();
    let mut add = |tenant: &str, group: &String| named.insert((tenant.into(), group.clone()));
    let operations: &[ConfigureRequest] = match request {
        Request::Configure(operation) => std::slice::from_ref(operation),
        Request::Bundles(bundle) => &bundle.bundles,
        _ => &[],
    };
    for operation in operations {
        let tenant = agent.tenant_of(match (&operation.client_id, caller) {
            (Some(client), _) | (None, Caller::Client(client) | Caller::ActingAs(_, client)) => {
                client
            }
            (None, Caller::Operator) => "",
        });
        for group in operation.contexts.iter().flat_map(|own| &own.dpn_group) {
            add(&tenant, group);
        }
    }
    if let Request::Edit(edit) = request {
        let trees = edit.merge.iter().flat_map(|trees| &trees.tenants);
        for tenant in trees.flat_map(|all| &all.tenant) {
            let dpns = tenant.fpc_topology.iter().flat_map(|own| &own.dpns);
            for group in dpns.flat_map(|dpn| &dpn.dpn_groups) {
                add(tenant.tenant_id(), group);
            }
        }
    }
    named
}

fn defined((tenant, group): &(String, String)) -> DataTrees {
    let topology = FpcTopology {
        dpn_groups: vec![DpnGroup {
            dpn_group_id: Some(group.clone()),
            ..DpnGroup::default()
        }],
        ..FpcTopology::default()
    };
    let tenant = vec![Tenant {
        tenant_id: Some(tenant.clone()),
        fpc_topology: Some(topology),
        ..Tenant::default()
    }];
    DataTrees {
        tenants: Some(Tenants { tenant }),
        ..DataTrees::default()
    }
}
