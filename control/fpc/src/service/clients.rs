//! Binding clients to tenants. The bindings are the tenants' `kedge:clients`.

use kedge_model::proto::{
    DataTrees, DeregisterClientRequest, EditReply, EditRequest, RegisterClientRequest, Tenant,
    Tenants,
};
use kedge_model::{Error, Result, yang};
use pipeline_spec::Time;

use super::Serving;
use crate::state::Link;
use crate::view::select::escaped;

impl Serving<'_> {
    fn named(&self, mut client: Option<String>) -> Result<String> {
        self.claim(&mut client)?;
        let client = client.filter(|client| !client.is_empty());
        client.ok_or_else(|| Error::missing("it is needed").at("client-id"))
    }

    /// Binds a client to a tenant. Only an operator may; a client can only confirm its own binding.
    pub(super) fn register_client(
        &mut self,
        now: Time,
        mut request: RegisterClientRequest,
    ) -> Result<EditReply> {
        yang::check(&mut request, "kedge")?;
        let client = self.named(request.client_id)?;
        let tenant = (request.tenant_id).unwrap_or_else(|| self.fpc.tenant_of(&client).to_string());
        match &self.caller {
            Some((_, own)) if **own == *tenant => return Ok(EditReply::ok()),
            Some((_, own)) => return Err(Error::outside(own).at("tenant-id")),
            None => {}
        }
        let tenant = vec![Tenant {
            tenant_id: Some(tenant),
            clients: vec![client],
            ..Tenant::default()
        }];
        let edit = EditRequest {
            delete: Vec::new(),
            merge: Some(DataTrees {
                tenants: Some(Tenants { tenant }),
                ..DataTrees::default()
            }),
        };
        Ok(self.edit(now, edit))
    }

    /// Ends a client's monitors, and, for an operator, its binding too. A client that could end its
    /// own binding would then be in the tenant `default`.
    pub(super) fn deregister_client(
        &mut self,
        now: Time,
        mut request: DeregisterClientRequest,
    ) -> Result<EditReply> {
        yang::check(&mut request, "kedge")?;
        let client = self.named(request.client_id)?;
        let tenant = self.fpc.tenant_of(&client);
        self.fpc.with_monitors(&mut self.env, |all, _, _| {
            all.end_monitors_of(&tenant, &client)
        });
        let is_bound = (self.fpc.state.index).is_held(&Link::Client(client[..].into()));
        if self.caller.is_some() || !is_bound {
            return Ok(EditReply::ok());
        }
        let (tenant, client) = (escaped(&tenant), escaped(&client));
        let edit = EditRequest {
            delete: vec![format!("/tenants/tenant={tenant}/kedge:clients={client}")],
            merge: None,
        };
        Ok(self.edit(now, edit))
    }
}
