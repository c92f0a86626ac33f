//! Paths in their three forms. One that parses must read back from how it is printed, and must
//! find nothing once it has been deleted.

use std::sync::LazyLock;

use kedge_model::proto::DataTrees;
use kedge_model::yang::Path;
use pipeline_spec::Time;

use crate::{damage, node};

const PATHS: [&str; 6] = [
    "/ietf-dmm-fpc:tenants/tenant=default/fpc-mobility/contexts=ue-1/dl/tunnel-remote-address",
    "/ietf-dmm-fpc:tenants/tenant/default/fpc-mobility/contexts/ue-1-voice/ul",
    "/tenants/tenant=default/fpc-mobility/contexts=ue-1/delegated-ip-prefixes=100.64.0.1%2F32",
    "/kedge:routing/instance[name='default']/route[prefix=\"10.20.0.0/16\"]/via",
    "/ietf-slice-policy:network-slicing/phbs/phb[id='1']/classes/class=ef",
    "/ietf-access-control-list:acls/acl=edge/aces/ace=telnet/matches/tcp",
];

static TREES: LazyLock<DataTrees> = LazyLock::new(|| {
    let mut agent = node::agent();
    for file in [node::SLICES, node::RULES] {
        assert_eq!(agent.apply(Time(0), node::request(file)).error(), None);
    }
    node::state(&agent).0
});

/// True if the path names a node that is there.
pub fn run(input: &[u8]) -> bool {
    let reword = |path: &&str, input: &[u8]| damage::reworded(path, "/=[]'\"", input);
    let bytes = damage::sample(&PATHS, input, reword);
    let Ok(path) = Path::parse::<DataTrees>(&String::from_utf8_lossy(&bytes), "") else {
        return false;
    };
    let found = path.get(&*TREES);
    // An instance identifier cannot hold both kinds of quote, and printing may pass the limit.
    if let Ok(again) = Path::parse::<DataTrees>(&path.to_string(), "") {
        assert_eq!(again.get(&*TREES), found, "{path}");
    }
    if let (Ok(rest), false) = (path.delete(&*TREES), path.is_empty()) {
        assert!(found.is_some() && path.get(&rest).is_none(), "{path}");
    }
    found.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_paths_name_one_node_or_none() {
        for sample in 0..PATHS.len() as u8 {
            assert!(run(&[sample]), "{sample}");
        }
        assert!((20..2000).contains(&damage::accepted(3000, run)));
    }
}
