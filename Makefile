# Each target installs what it needs on Debian 12. Only Rust must be there already.

BUILD_PACKAGES := build-essential pkg-config libclang-dev libdpdk-dev protobuf-compiler libprotobuf-dev
PYTHON_PACKAGES := python3 python3-venv
DEMO_PACKAGES := iproute2 iputils-ping iperf3 ethtool procps util-linux
# Tunnel peers and etcd, for the tests. Their daemons are only unpacked, and their libraries installed.
PEER_DAEMONS := openvswitch-switch osmo-ggsn etcd-server etcd-client
PEER_PACKAGES := openvswitch-common libgtp6 libosmocore19 libosmoctrl0 libosmogsm18 libosmovty9
TEST_PACKAGES := $(DEMO_PACKAGES) $(PEER_PACKAGES) tshark tcpdump curl openssl iptables time
BENCH_PACKAGES := dpdk-dev iproute2 valgrind openvswitch-common
BENCH_DAEMONS := openvswitch-switch openvswitch-switch-dpdk
DEB_PACKAGES := debhelper build-essential
LINT_PACKAGES := shellcheck git
# Docker may have come from elsewhere than Debian.
DOCKER_PACKAGES := debootstrap $$(command -v docker >/dev/null || echo docker.io) \
	$$(command -v docker-compose >/dev/null || echo docker-compose)

TARGET := $(abspath $(or $(CARGO_TARGET_DIR),target))
VENV := .venv/bin
PYTEST := KEDGE=$(TARGET)/debug/kedge $(VENV)/pytest tests --ignore tests/install
# Tests spend half their time waiting, so there are more of them than cores.
SIDE_BY_SIDE := --numprocesses 4 --dist loadfile --no-loadscope-reorder

# Without its cache, each Python process would compile scapy anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: build test test-shared demo bench bench-short guard soak lint check-tools venv
.PHONY: deb image base-image docker-tools test-docker test-install test-fresh
.NOTPARALLEL:

build:
	@scripts/install-packages $(BUILD_PACKAGES)
	cargo build --release --locked --package kedge

test: venv
	@scripts/install-packages $(BUILD_PACKAGES) $(TEST_PACKAGES)
	@test -x .venv/peers/usr/bin/etcd || scripts/unpack-packages $(abspath .venv/peers) $(PEER_DAEMONS)
	@test -d .venv/prometheus || scripts/unpack-packages $(abspath .venv/prometheus) prometheus
	cargo test --locked --workspace --tests
	$(PYTEST) -m 'not shared and not alone' $(SIDE_BY_SIDE)
	$(PYTEST) -m alone

# The tests that read other people's specifications and captures from ../shared.
test-shared: venv
	@scripts/install-packages $(BUILD_PACKAGES) $(TEST_PACKAGES) libyang2-tools
	cargo test --locked --workspace --tests --no-run
	$(PYTEST) -m shared --numprocesses 2

# BINARY names a kedge that is already built. Without it, these make a release build.
BINARY :=
BUILT := $(abspath $(or $(BINARY),$(TARGET)/release/kedge))
DEB_DIR := $(TARGET)/debian
IMAGE := kedge
BASE := debian:12-slim
OWN_BASE := kedge-base:12
DRIVERS :=

deb: $(if $(BINARY),,build)
	@scripts/install-packages $(DEB_PACKAGES)
	@packaging/build-deb $(BUILT) $(DEB_DIR)

image: deb docker-tools $(if $(filter $(OWN_BASE),$(BASE)),base-image)
	docker build --force-rm --network host --tag $(IMAGE) --file docker/Dockerfile \
		--build-arg BASE=$(BASE) --build-arg DRIVERS='$(DRIVERS)' $(DEB_DIR)

base-image: docker-tools
	@docker/make-base $(OWN_BASE)

docker-tools:
	@scripts/install-packages $(DOCKER_PACKAGES)

test-docker: $(if $(BINARY),,build) venv base-image
	KEDGE=$(BUILT) KEDGE_BASE=$(OWN_BASE) $(VENV)/pytest tests/install

# These two build the last commit from nothing, so CI leaves them out.
test-install: venv
	@scripts/install-packages $(BUILD_PACKAGES) $(DEMO_PACKAGES) git
	root=$$(mktemp -d) && trap 'rm -rf "$$root"' EXIT && \
	(cd "$$root" && cargo install --git "file://$(CURDIR)" --locked --root "$$root" kedge) && \
	KEDGE=$$root/bin/kedge $(VENV)/pytest tests/live/test_shipped_examples.py

test-fresh: base-image
	docker/test-fresh $(OWN_BASE)

demo: build venv
	@test "$$(id -u)" != 0 || scripts/install-packages $(DEMO_PACKAGES)
	@KEDGE=$(TARGET)/release/kedge $(VENV)/python -m demo

# With kedge among the packages, the others use the libraries that were built for it.
BENCH_BUILD := cargo build --release --locked --package kedge
bench: build venv
	@scripts/install-packages $(BENCH_PACKAGES)
	@test -d .venv/bench || scripts/unpack-packages $(abspath .venv/bench) $(BENCH_DAEMONS)
	$(BENCH_BUILD) --package kedge-perf --package kedge-guard --bins
	$(BENCH_BUILD) --package kedge-load --bin kedge-load
	@KEDGE=$(TARGET)/release/kedge $(VENV)/python -m perf $(BENCH)

bench-short: build venv
	@scripts/install-packages $(BENCH_PACKAGES)
	@KEDGE=$(TARGET)/release/kedge $(VENV)/python -m perf --short $(BENCH)

# Instructions per packet and bytes per context, against their budgets.
guard:
	@scripts/install-packages build-essential valgrind
	cargo run --release --locked --package kedge-guard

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

# What the checks beside `test` install, for CI to run them side by side. apt can only run alone.
check-tools:
	@scripts/install-packages $(DOCKER_PACKAGES) $(LINT_PACKAGES) $(DEB_PACKAGES) valgrind libyang2-tools

venv: .venv/installed

.venv/installed: requirements.txt
	@scripts/install-packages $(PYTHON_PACKAGES)
	@echo "Installing Python packages into .venv"
	@python3 -m venv .venv
	@$(VENV)/pip install --quiet --no-compile --disable-pip-version-check --requirement requirements.txt
	@touch $@
