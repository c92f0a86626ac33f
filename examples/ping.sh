#!/bin/bash
# Pings a server from a UE, through a running node that has node.toml's ports and attach.json's
# subscriber. Run it as root:
#
#   kedge run --config examples/node.toml --apply examples/attach.json &
#   examples/ping.sh
#
#   UE ── radio0 ── cell.toml ── GTP-U on access0 ── the node ── core0 ── server
#
# The UE and the server are this host's kernel, in a network namespace each.
set -euo pipefail

examples=$(dirname "$0")
cell=kedge-cell-$$ ue=kedge-ue-$$ server=kedge-server-$$
log=$(mktemp)

for tap in access0 core0; do
    if ! ip link show "$tap" >/dev/null; then
        echo "Start a node with the ports of node.toml first." >&2
        exit 1
    fi
done

clean_up() {
    set +e
    [[ -z ${cell_process-} ]] || { kill "$cell_process" && wait "$cell_process"; }
    # A tap would end with its namespace.
    ip -n "$cell" link set access0 netns $$ && ip link set access0 up
    ip -n "$server" link set core0 netns $$ && ip link set core0 up
    for name in "$cell" "$ue" "$server"; do ip netns delete "$name"; done
    rm "$log"
}
trap clean_up EXIT
for name in "$cell" "$ue" "$server"; do
    ip netns add "$name"
    ip -n "$name" link set lo up
done

ip link set core0 netns "$server"
ip -n "$server" link set core0 address 02:00:00:00:01:02 up
ip -n "$server" address add 198.51.100.2/24 dev core0
ip -n "$server" route add 100.64.0.0/10 via 198.51.100.1

ip link set access0 netns "$cell"
ip -n "$cell" link set access0 up
ip netns exec "$cell" kedge run --config "$examples/cell.toml" --apply "$examples/cell.json" \
    >"$log" 2>&1 &
cell_process=$!
until grep -q 'kedge is ready' "$log"; do
    if ! kill -0 "$cell_process" 2>/dev/null; then
        cat "$log" >&2
        exit 1
    fi
    sleep 0.1
done

ip -n "$cell" link set radio0 netns "$ue"
ip -n "$ue" link set radio0 up
ip -n "$ue" address add 100.64.0.1/24 dev radio0
ip -n "$ue" route add default via 100.64.0.254

ip netns exec "$ue" ping -c 3 -i 0.2 -w 30 198.51.100.2
