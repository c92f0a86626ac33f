# ue ── GTP-U on `access` ── kedge ── IP on `core` ── server
#
#   make image
#   docker-compose -f docker/compose.yaml up -d
#   docker-compose -f docker/compose.yaml exec ue ping -c 3 100.64.1.2
#   docker-compose -f docker/compose.yaml exec kedge kedge show contexts

x-common: &common
  image: ${KEDGE_IMAGE:-kedge}
  init: true
  cap_drop: [ALL]
  # Without SYS_NICE, Docker refuses the calls by which DPDK places huge pages.
  cap_add: [NET_ADMIN, NET_RAW, SYS_NICE]
  working_dir: /usr/share/kedge/examples
  volumes: [".:/lab:ro"]

x-network: &network
  internal: true
  # The host gets no address or route in these networks.
  driver_opts: { com.docker.network.bridge.inhibit_ipv4: "true" }

services:
  kedge:
    <<: *common
    command: /lab/start kedge
    networks: [access, core]

  # A second node, as the base station. The container's own kernel is the UE behind it.
  ue:
    <<: *common
    command: /lab/start ue
    devices: [/dev/net/tun]
    networks: [access]
    healthcheck:
      test: ping -c 1 100.64.0.254
      interval: 2s

  server:
    <<: *common
    command: /lab/start server
    networks:
      core: { ipv4_address: 100.64.1.2 }
    healthcheck: { disable: true }

networks:
  access:
    <<: *network
    ipam:
      config: [{ subnet: 192.0.2.0/24, ip_range: 192.0.2.128/25, gateway: 192.0.2.254 }]
  core:
    <<: *network
    ipam:
      config: [{ subnet: 100.64.0.0/23, ip_range: 100.64.1.128/25, gateway: 100.64.1.254 }]
