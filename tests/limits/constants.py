"""The limits as the Rust source states them."""

import re
from functools import cache

from harness import ROOT

# Every constant of these is a limit.
COMPLETE = {
    "node": "pipeline-spec/src/limits.rs",
    "agent": "control/model/src/limits.rs",
    "pfcp": "control/pfcp/src/limits.rs",
    "store": "control/store/src/limits.rs",
}
FILES = COMPLETE | {
    "host": "dataplane/engine/src/host/mod.rs",
    "reassembly": "dataplane/engine/src/host/reassembly.rs",
    "resolver": "dataplane/engine/src/host/resolver.rs",
    "config": "kedge/src/config/mod.rs",
    "capture": "kedge/src/capture/mod.rs",
    "policy": "control/fpc/src/compile/policy.rs",
    "vports": "control/fpc/src/installed/policy_sets.rs",
    "monitors": "control/fpc/src/monitors/requests.rs",
    "selectors": "control/core/src/slicing/overlap.rs",
}


@cache
def definitions(area):
    source = (ROOT / FILES[area]).read_text()
    return dict(re.findall(r"^(?:pub\S* )?const (\w+): [\w:]+ =\s+([^;]+);", source, re.MULTILINE))


def value(name):
    """Of `area::NAME`. A time is in seconds."""

    def other(found):
        return str(value(f"{'pfcp' if 'pfcp' in found[1] else 'node'}::{found[2]}"))

    area, constant = name.split("::")
    text = re.sub(r"([\w:]*)limits::(\w+)", other, definitions(area)[constant])
    text = re.sub("Duration::from_secs|crate::BitRate", "", text).replace("/", "//")
    assert re.fullmatch(r"[\d_ ()<*/+-]+", text), f"{name} is {text}"
    return eval(text)
