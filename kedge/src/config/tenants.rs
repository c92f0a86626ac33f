//! `operators` and `[[tenant]]`: who may do what from the start.

use anyhow::bail;
use kedge_api::Agent;
use kedge_model::proto::{self, DataTrees, EditRequest, TenantQuota};
use pipeline_spec::Time;
use serde::Deserialize;
use toml::Spanned;

use super::Problem;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [[tenant]] section")]
pub struct Tenant {
    name: Spanned<String>,
    #[serde(default)]
    clients: Vec<String>,
    #[serde(default)]
    prefixes: Vec<Spanned<String>>,
    #[serde(default)]
    slices: Vec<u32>,
    #[serde(default)]
    instances: Vec<String>,
    quota: Option<Quota>,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a [tenant.quota] section")]
struct Quota {
    contexts: Option<u32>,
    entities: Option<u32>,
    monitors: Option<u32>,
    subscriptions: Option<u32>,
    delayed_requests: Option<u32>,
    sessions: Option<u32>,
}

#[derive(Debug)]
pub struct Tenants {
    operators: Option<Vec<String>>,
    tenants: Vec<proto::Tenant>,
}

impl Tenants {
    pub(super) fn new(
        operators: Option<Vec<String>>,
        sections: Vec<Tenant>,
    ) -> Result<Self, Problem> {
        let mut tenants: Vec<proto::Tenant> = Vec::new();
        for section in sections {
            let name = section.name.get_ref();
            if tenants.iter().any(|other| other.tenant_id() == name) {
                return Err(Problem::at(&section.name, "another tenant has this name"));
            }
            let mut prefixes = section.prefixes.iter();
            if let Some(bad) = prefixes.find(|text| text.get_ref().parse::<ipnet::IpNet>().is_err())
            {
                return Err(Problem::at(
                    bad,
                    "expected a prefix, such as \"100.64.0.0/16\"",
                ));
            }
            tenants.push(proto::Tenant {
                tenant_id: Some(name.clone()),
                clients: section.clients,
                prefixes: section
                    .prefixes
                    .into_iter()
                    .map(Spanned::into_inner)
                    .collect(),
                slices: section.slices,
                instances: section.instances,
                quota: section.quota.map(|quota| TenantQuota {
                    contexts: quota.contexts,
                    entities: quota.entities,
                    monitors: quota.monitors,
                    subscriptions: quota.subscriptions,
                    delayed_requests: quota.delayed_requests,
                    sessions: quota.sessions,
                }),
                ..proto::Tenant::default()
            });
        }
        Ok(Self { operators, tenants })
    }

    /// Merges them into the agent's data tree.
    pub fn apply(self, agent: &mut Agent) -> anyhow::Result<()> {
        if let Some(operators) = self.operators {
            agent.fpc.set_operators(operators);
        }
        let trees = DataTrees {
            tenants: Some(proto::Tenants {
                tenant: self.tenants,
            }),
            ..DataTrees::default()
        };
        let edit = EditRequest {
            delete: Vec::new(),
            merge: Some(trees),
        };
        if let Some(error) = agent
            .serving(&kedge_fpc::Caller::Operator)
            .edit(Time(0), edit)
            .error_info
        {
            bail!("[[tenant]]: {error}");
        }
        Ok(())
    }
}
