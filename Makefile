# Each target installs what it needs on Debian 12. Only Rust must be there already.

BUILD_PACKAGES := build-essential pkg-config libclang-dev libdpdk-dev protobuf-compiler libprotobuf-dev
PYTHON_PACKAGES := python3 python3-venv
DEMO_PACKAGES := iproute2 iputils-ping iperf3 ethtool procps util-linux
# Tunnel peers and etcd, for the tests. Their daemons are only unpacked, and their libraries installed.
PEER_DAEMONS := openvswitch-switch osmo-ggsn etcd-server etcd-client
PEER_PACKAGES := openvswitch-common libgtp6 libosmocore19 libosmoctrl0 libosmogsm18 libosmovty9
TEST_PACKAGES := $(DEMO_PACKAGES) $(PEER_PACKAGES) tshark tcpdump curl openssl iptables
BENCH_PACKAGES := dpdk-dev iproute2
LINT_PACKAGES := shellcheck git

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
VENV := .venv/bin
PYTEST := KEDGE=$(TARGET)/debug/kedge $(VENV)/pytest tests

.PHONY: build test test-shared demo bench soak lint venv
.NOTPARALLEL:

build:
	@scripts/install-packages $(BUILD_PACKAGES)
	cargo build --release --locked --package kedge

test: venv
	@scripts/install-packages $(BUILD_PACKAGES) $(TEST_PACKAGES)
	@test -x .venv/peers/usr/bin/etcd || scripts/unpack-packages $(abspath .venv/peers) $(PEER_DAEMONS)
	cargo test --locked --workspace
	$(PYTEST) -m 'not shared'

# The tests that read other people's specifications and captures from ../shared.
test-shared: venv
	@scripts/install-packages $(BUILD_PACKAGES) $(TEST_PACKAGES) libyang2-tools
	cargo test --locked --workspace --no-run
	$(PYTEST) -m shared

demo: build venv
	@test "$$(id -u)" != 0 || scripts/install-packages $(DEMO_PACKAGES)
	@KEDGE=$(TARGET)/release/kedge $(VENV)/python -m demo

bench: build venv
	@scripts/install-packages $(BENCH_PACKAGES)
	@KEDGE=$(TARGET)/release/kedge $(VENV)/python -m perf

SOAK_SECONDS := 3600
soak: build venv
	@scripts/install-packages $(DEMO_PACKAGES)
	@KEDGE=$(TARGET)/release/kedge $(VENV)/python -m tests.soak --seconds $(SOAK_SECONDS)

lint: venv
	@scripts/install-packages $(BUILD_PACKAGES) $(LINT_PACKAGES)
	cargo fmt --all --check
	cargo clippy --locked --workspace --all-targets -- -D warnings
	$(VENV)/ruff check .
	$(VENV)/ruff format --check .
	git ls-files '*.py' ':!tests' | xargs --no-run-if-empty $(VENV)/mypy
	git grep -lE '^#!.*[/ ](ba)?sh$$' -- ':!*.md' | xargs shellcheck

venv: .venv/installed

.venv/installed: requirements.txt
	@scripts/install-packages $(PYTHON_PACKAGES)
	@echo "Installing Python packages into .venv"
	@python3 -m venv .venv
	@$(VENV)/pip install --quiet --disable-pip-version-check --requirement requirements.txt
	@touch $@
