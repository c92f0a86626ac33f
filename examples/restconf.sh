#!/bin/bash
# Attaches a subscriber, hands it over, monitors it and detaches it, with curl alone.
#
#   kedge run --config examples/node.toml &
#   examples/restconf.sh [URL [CURL OPTION]...]
#
# With TLS: examples/restconf.sh https://upf:8181 --cacert ca.pem --cert smf-1.pem --key smf-1.key
set -euo pipefail

root=${1:-http://127.0.0.1:8181}/restconf
options=(--silent --show-error --fail-with-body --noproxy 'localhost,127.0.0.1' "${@:2}")
examples=$(dirname "$0")

# invoke OPERATION BODY. An operation that FPC refuses has the status 200 and the result "err".
invoke() {
    local reply
    reply=$(curl "${options[@]}" --header 'Content-Type: application/yang-data+json' \
        --data-binary "$2" "$root/operations/ietf-dmm-fpc:$1") || true
    echo "$reply"
    [[ $reply == *'result": "ok"'* ]]
}

echo '== attach'
invoke configure "@$examples/attach.json"

echo '== handover'
invoke configure "@$examples/handover.json"
curl "${options[@]}" \
    "$root/data/ietf-dmm-fpc:tenants/tenant=default/fpc-mobility/contexts=ue-1/dl?depth=2"

echo '== monitor'
exec {events}< <(exec curl "${options[@]}" --no-buffer "$root/streams/NETCONF?client-id=smf-1")
reader=$!
trap 'kill "$reader" 2>/dev/null || true' EXIT
# The stream's first line says that it is open.
read -r -t 30 -u "$events"
invoke event_register '{"ietf-dmm-fpc:input": {
    "kedge:client-id": "smf-1", "monitor-id": "usage", "target": "ue-1", "period": 200}}'
reports=0
while ((reports < 2)); do
    read -r -t 30 -u "$events" line
    if [[ $line == data:* ]]; then
        echo "${line#data: }"
        reports=$((reports + 1))
    fi
done
invoke event_deregister '{"ietf-dmm-fpc:input": {
    "kedge:client-id": "smf-1", "monitors": [{"monitor-id": "usage"}]}}'

echo '== detach'
invoke configure "@$examples/detach.json"
