//! Notifications, and whom they are for.

use crate::proto::notification::Kind;
use crate::proto::{ErrorType, Notification};
use crate::yang;

#[derive(Clone, Debug, PartialEq)]
pub struct Notice {
    /// `None` is every tenant.
    pub tenant: Option<String>,
    /// `None` is every client of the tenant.
    pub client: Option<String>,
    /// If the notice is for every tenant, this can narrow it to the tenants that it concerns.
    pub audience: Option<Vec<String>>,
    pub notification: Notification,
}

impl Notice {
    pub fn to_json(&self) -> serde_json::Value {
        yang::to_json(&self.notification)
    }

    /// The path and the cause in one line, if it reports that a delayed operation failed.
    pub fn error(&self) -> Option<String> {
        let Some(Kind::ConfigResultNotification(result)) = &self.notification.kind else {
            return None;
        };
        let results = result.operation.as_deref().into_iter();
        let bodies = results.chain(&result.bundles).flat_map(|op| &op.body);
        let mut causes = bodies.filter(|body| body.error_type_id() != ErrorType::Aborted as u32);
        causes.find_map(|body| body.error_info.clone())
    }

    pub fn is_for(&self, tenant: &str, client: &str) -> bool {
        self.tenant.as_deref().is_none_or(|own| own == tenant)
            && self.client.as_deref().is_none_or(|own| own == client)
            && (self.audience.as_ref()).is_none_or(|all| all.iter().any(|own| own == tenant))
    }
}
