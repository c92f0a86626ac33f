# The context is the folder in which `make deb` leaves the package. `make image` does both.
ARG BASE=debian:12-slim

FROM $BASE AS kedge
# More DPDK drivers, such as "librte-net-ice23 librte-net-af-xdp23".
ARG DRIVERS=
COPY kedge_*.deb /tmp/
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        /tmp/kedge_*.deb systemd-standalone-sysusers ethtool iproute2 iputils-ping $DRIVERS \
    && apt-get clean \
    && rm -rf /tmp/kedge_*.deb /var/lib/apt/lists/*
CMD ["kedge", "run", "--config", "/etc/kedge/node.toml"]
HEALTHCHECK --interval=10s --timeout=5s --start-period=10m CMD ["kedge", "show", "ports"]
