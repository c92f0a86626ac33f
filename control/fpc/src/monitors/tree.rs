//! Monitors in the data tree, where they can only be read.

use kedge_model::proto::{Tenant, Tenants};
use kedge_model::yang::Path;
use kedge_model::{Error, Result, limits};

use super::Monitors;

const PLACE: [&str; 4] = ["tenants", "tenant", "fpc-mobility", "monitors"];

impl Monitors {
    /// Whether the path leads into a list of monitors.
    pub fn is_in_list(path: &Path) -> bool {
        path.steps()
            .map(|(name, _)| name)
            .take(PLACE.len())
            .eq(PLACE)
    }

    /// Adds the monitors that `path` covers.
    pub fn with_monitors(&self, path: &Path, mut tenants: Vec<Tenant>) -> Result<Tenants> {
        let steps: Vec<_> = path.steps().collect();
        let is_covered = steps.iter().zip(PLACE).all(|((name, _), own)| *name == own);
        let key = |depth: usize| steps.get(depth).and_then(|(_, keys)| keys.first());
        let is_wanted = |id: &str| is_covered && key(1).is_none_or(|wanted| wanted == id);
        let mut owners: Vec<_> = self.by_id.iter().filter(|(id, _)| is_wanted(id)).collect();
        owners.sort_unstable_by_key(|(id, _)| *id);
        let mut count = 0;
        for (id, monitors) in owners {
            let numbers: Vec<_> = match key(3) {
                Some(wanted) => monitors.get(&wanted[..]).into_iter().collect(),
                None => monitors.values().take(limits::PAGE + 1).collect(),
            };
            count += numbers.len();
            if count > limits::PAGE {
                return Err(Error::limit(limits::PAGE, "monitors in a reply"));
            }
            let position = tenants
                .iter()
                .position(|tenant| tenant.tenant_id() == &**id);
            let position = position.unwrap_or_else(|| {
                tenants.push(Tenant {
                    tenant_id: Some(id.to_string()),
                    ..Tenant::default()
                });
                tenants.len() - 1
            });
            let configs = numbers
                .into_iter()
                .map(|number| self.entries[number].config.clone());
            tenants[position]
                .fpc_mobility
                .get_or_insert_default()
                .monitors = configs.collect();
        }
        Ok(Tenants { tenant: tenants })
    }
}
