//! Tenants, and what each has besides its contexts. It is read part by part, since a whole tenant
//! may be too large for one reply.

use anyhow::{bail, ensure};
use kedge_api::{Client, ClientError};
use kedge_model::proto::Tenant;
use kedge_model::{FPC, yang};
use serde_json::{Value, json};

use super::View;
use super::listing::{Column, Entry, REST, entries, local, table, unfold};

const TENANTS: &str = "/ietf-dmm-fpc:tenants";
const TENANT: Column = ("TENANT", "tenant-id");
const STATE: Column = ("STATE", "admin-state");

#[derive(clap::Args)]
pub struct Scope {
    /// Only this tenant's
    #[arg(long, value_name = "ID")]
    tenant: Option<String>,
}

#[derive(clap::Args)]
#[group(id = "entities")]
pub struct Selection {
    /// Only the one with this id
    id: Option<String>,
    #[command(flatten)]
    scope: Scope,
}

pub struct Kind {
    /// The path of this kind's list, below the tenant.
    path: &'static str,
    /// The columns that follow the tenant's column.
    columns: &'static [Column],
}

pub const POOLS: Kind = Kind {
    path: "kedge:pools",
    columns: &[("POOL", "name"), ("PREFIX", "prefix"), ("SETTINGS", REST)],
};
pub const DESCRIPTORS: Kind = Kind {
    path: "fpc-policy/descriptors",
    columns: &[
        ("DESCRIPTOR", "descriptor-id"),
        STATE,
        ("TYPE", "descriptor-type"),
        ("MATCHES", REST),
    ],
};
pub const ACTIONS: Kind = Kind {
    path: "fpc-policy/actions",
    columns: &[
        ("ACTION", "action-id"),
        STATE,
        ("TYPE", "action-type"),
        ("DOES", REST),
    ],
};
pub const POLICIES: Kind = Kind {
    path: "fpc-policy/policies",
    columns: &[
        ("POLICY", "policy-id"),
        STATE,
        ("ORDER", "order"),
        ("DESCRIPTORS", "descriptors"),
        ("ACTIONS", "actions"),
    ],
};
pub const POLICY_GROUPS: Kind = Kind {
    path: "fpc-policy/policy-groups",
    columns: &[
        ("GROUP", "policy-group-id"),
        STATE,
        ("POLICIES", "policies"),
    ],
};
pub const VPORTS: Kind = Kind {
    path: "fpc-mobility/vports",
    columns: &[("VPORT", "vport-id"), STATE, ("GROUPS", "policy-groups")],
};
pub const MONITORS: Kind = Kind {
    path: "fpc-mobility/monitors",
    columns: &[
        ("MONITOR", "monitor-id"),
        STATE,
        ("TARGET", "target"),
        ("REPORTS", REST),
    ],
};

pub(super) fn entities(client: &Client, kind: &Kind, which: &Selection) -> anyhow::Result<View> {
    let name = kind.path.rsplit(['/', ':']).next().unwrap_or(kind.path);
    let key = which.id.as_deref().map(|id| format!("={}", escaped(id)));
    let path = kind.path.to_owned() + &key.unwrap_or_default();
    let mut found = Vec::new();
    for tenant in ids(client, &which.scope)? {
        let part = read(client, &tenant, &path)?;
        let list = kind.path.split('/').fold(&part, |node, name| &node[name]);
        found.extend(entries(list, &[(TENANT.1, json!(tenant))]));
    }
    if let (Some(id), []) = (&which.id, &found[..]) {
        bail!("none of the node's {name} has the id {id}");
    }
    let mut rows = unfold(&found, "rules");
    for row in &mut rows {
        row.entry("kedge:admin-state").or_insert(json!("enabled"));
        row.retain(|name, _| local(name) != STATE.1 || kind.columns.contains(&STATE));
    }
    Ok(View {
        text: table(name, &rows, &[&[TENANT], kind.columns].concat()),
        json: json!({ name: found }),
    })
}

pub(super) fn tenants(client: &Client, scope: &Scope) -> anyhow::Result<View> {
    let columns = [
        TENANT,
        ("CLIENTS", "clients"),
        ("PREFIXES", "prefixes"),
        ("SLICES", "slices"),
        ("INSTANCES", "instances"),
        ("QUOTA", "quota"),
    ];
    let mut found = Vec::new();
    for tenant in ids(client, scope)? {
        let mut entry = Entry::from_iter([(TENANT.1.to_owned(), json!(tenant))]);
        for (_, member) in &columns[1..] {
            let member = format!("kedge:{member}");
            if let Some(value) = read(client, &tenant, &member)?.get(&member) {
                entry.insert(member, value.clone());
            }
        }
        found.push(entry);
    }
    Ok(View {
        text: table("tenants", &found, &columns),
        json: json!({ "tenants": found }),
    })
}

pub(super) fn topology(client: &Client, scope: &Scope) -> anyhow::Result<View> {
    let mut found = Vec::new();
    for tenant in ids(client, scope)? {
        let part = read(client, &tenant, "fpc-topology")?;
        found.extend(entries(&part["fpc-topology"], &[(TENANT.1, json!(tenant))]));
    }
    let section = |what, list: &str, id: Column| {
        let rows = found.iter().flat_map(|own| {
            let list = own.get(list).unwrap_or(&Value::Null);
            entries(list, &[(TENANT.1, own[TENANT.1].clone())])
        });
        table(
            what,
            &Vec::from_iter(rows),
            &[TENANT, id, ("SETTINGS", REST)],
        )
    };
    let named = found.iter().filter(|own| own.contains_key("dpn-id"));
    let named = Vec::from_iter(named.cloned());
    let mut sections = vec![
        section("domains", "domains", ("DOMAIN", "domain-id")),
        section("DPN groups", "dpn-groups", ("DPN GROUP", "dpn-group-id")),
        section("DPNs", "dpns", ("DPN", "dpn-id")),
    ];
    if !named.is_empty() {
        sections.push(table("", &named, &[TENANT, ("THIS NODE", "dpn-id")]));
    }
    Ok(View {
        text: sections.join("\n"),
        json: json!({ "topology": found }),
    })
}

fn ids(client: &Client, scope: &Scope) -> anyhow::Result<Vec<String>> {
    if let Some(id) = &scope.tenant {
        let exists = !read(client, id, TENANT.1)?.is_null();
        ensure!(exists, "the node has no tenant {id}");
        return Ok(vec![id.clone()]);
    }
    // A client that is confined to a tenant may not list them, and reads its own at the root.
    let all = get(client, &format!("{TENANTS}/tenant[*]/tenant-id"));
    let all = all.or_else(|_| get(client, TENANTS))?;
    Ok(all.into_iter().filter_map(|own| own.tenant_id).collect())
}

/// The tenant with only the node at `path`. Null if there is no such node.
fn read(client: &Client, tenant: &str, path: &str) -> anyhow::Result<Value> {
    let path = format!("{TENANTS}/tenant={}/{path}", escaped(tenant));
    let found = get(client, &path)?;
    Ok(found
        .first()
        .map_or(Value::Null, |own| yang::write(own, FPC)))
}

fn get(client: &Client, path: &str) -> Result<Vec<Tenant>, ClientError> {
    /// gRPC's status code.
    const NOT_FOUND: i32 = 5;
    match client.get(path) {
        Err(ClientError::Call(status)) if status.code() as i32 == NOT_FOUND => Ok(Vec::new()),
        trees => Ok(trees?.tenants.unwrap_or_default().tenant),
    }
}

/// Escapes an id for use as a key in a path.
fn escaped(id: &str) -> String {
    let letter = |letter: char| match "%/,=[]'\"".contains(letter) {
        true => format!("%{:02X}", letter as u8),
        false => letter.into(),
    };
    id.chars().map(letter).collect()
}
