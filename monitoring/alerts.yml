# Prometheus alert rules for kedge.
groups:
  - name: kedge
    rules:
      - alert: KedgeDown
        expr: up{job="kedge"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      # A standby carries no traffic, and KedgeStoreNotWritable covers its store.
      - alert: KedgeNotReady
        expr: kedge_ready == 0 unless on (job, instance) kedge_active == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} is not ready. /readyz gives the cause."

      - alert: KedgeRestarting
        expr: changes(kedge_start_time_seconds[15m]) > 2
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} keeps restarting."

      # Where one job has several clusters, give their targets a label `cluster`.
      - alert: KedgeNoActiveNode
        expr: max by (job, cluster) (kedge_active) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Every node stands by."

      - alert: KedgeStoreNotWritable
        expr: kedge_store_writable == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} cannot store changes."

      - alert: KedgeStoreMisfits
        expr: kedge_store_misfits > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has stored entities that do not fit its configuration."

      - alert: KedgeLinkDown
        expr: kedge_port_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.instance }} is down."

      - alert: KedgePfcpPeerUnreachable
        expr: kedge_pfcp_associations{state="unreachable"} > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "A control plane does not answer {{ $labels.instance }}."

      - alert: KedgeDeviceLosing
        expr: rate(kedge_port_device_losses_total[2m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Port {{ $labels.port }} of {{ $labels.instance }} loses frames ({{ $labels.kind }})."

      - alert: KedgeOverloaded
        expr: rate(kedge_drops_total{reason=~"handoff_full|transmit_full|no_buffer|host_busy"}[2m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}."

      - alert: KedgeCannotDeliver
        expr: rate(kedge_drops_total{reason=~"no_route|no_neighbor"}[2m]) > 1
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} drops packets as {{ $labels.reason }}."

      - alert: KedgeWorkerBusy
        expr: rate(kedge_worker_busy_seconds_total[2m]) > 0.9
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "The worker on core {{ $labels.core }} of {{ $labels.instance }} is over 90% busy."

      - alert: KedgePoolNearlyEmpty
        expr: kedge_pool_used_buffers / kedge_pool_buffers > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Over 90% of the pool {{ $labels.pool }} of {{ $labels.instance }} is in use."

      - alert: KedgeTableNearlyFull
        expr: kedge_table_entries / kedge_table_limit > 0.9
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The table {{ $labels.table }} of {{ $labels.instance }} is over 90% full."

      - alert: KedgeControlSlow
        expr: histogram_quantile(0.99, rate(kedge_control_latency_seconds_bucket[5m])) > 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.front_end }} requests to {{ $labels.instance }} take over a second."

      - alert: KedgeControlRefusing
        expr: rate(kedge_control_busy_total[2m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has too many {{ $labels.front_end }} requests waiting."

      - alert: KedgeEventsLost
        expr: increase(kedge_events_lost_total[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has lost notifications for its control planes."
