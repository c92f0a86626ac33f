# For `promtool test rules`. Each case has a node that must not alert beside one that must.
rule_files: [../../monitoring/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a standby is not an alarm, unless no node is active
    interval: 1m
    input_series:
      - { series: 'kedge_ready{instance="alone"}', values: 0x5 }
      - { series: 'kedge_ready{instance="a",cluster="x"}', values: 1x5 }
      - { series: 'kedge_active{instance="a",cluster="x"}', values: 1x5 }
      - { series: 'kedge_ready{instance="b",cluster="x"}', values: 0x5 }
      - { series: 'kedge_active{instance="b",cluster="x"}', values: 0x5 }
      - { series: 'kedge_active{instance="c",cluster="y"}', values: 0x5 }
    alert_rule_test:
      - { eval_time: 1m, alertname: KedgeNotReady, exp_alerts: [] }
      - eval_time: 3m
        alertname: KedgeNotReady
        exp_alerts:
          - exp_labels: { severity: critical, instance: alone }
            exp_annotations: { summary: alone is not ready. /readyz gives the cause. }
      - eval_time: 3m
        alertname: KedgeNoActiveNode
        exp_alerts:
          - exp_labels: { severity: critical, cluster: "y" }
            exp_annotations: { summary: Every node stands by. }

  - name: drops by policy are not an alarm
    interval: 1m
    input_series:
      - { series: 'kedge_drops_total{instance="a",reason="over_rate"}', values: 0+6000x10 }
      - { series: 'kedge_drops_total{instance="b",reason="no_buffer"}', values: 0+6000x10 }
    alert_rule_test:
      - { eval_time: 10m, alertname: KedgeCannotDeliver, exp_alerts: [] }
      - eval_time: 10m
        alertname: KedgeOverloaded
        exp_alerts:
          - exp_labels: { severity: warning, instance: b, reason: no_buffer }
            exp_annotations: { summary: b drops packets as no_buffer. }

  - name: one restart is not an alarm
    interval: 1m
    input_series:
      - { series: 'kedge_start_time_seconds{instance="a"}', values: 1 1 2 2 2 }
      - { series: 'kedge_start_time_seconds{instance="b"}', values: 1 2 _ 3 4 }
    alert_rule_test:
      - eval_time: 4m
        alertname: KedgeRestarting
        exp_alerts:
          - exp_labels: { severity: critical, instance: b }
            exp_annotations: { summary: b keeps restarting. }

  - name: a table is measured against its own limit
    interval: 1m
    input_series:
      - { series: 'kedge_table_entries{instance="a",table="sessions"}', values: 95x6 }
      - { series: 'kedge_table_limit{instance="a",table="sessions"}', values: 100x6 }
      - { series: 'kedge_table_entries{instance="b",table="sessions"}', values: 95x6 }
      - { series: 'kedge_table_limit{instance="b",table="sessions"}', values: 1000x6 }
    alert_rule_test:
      - eval_time: 6m
        alertname: KedgeTableNearlyFull
        exp_alerts:
          - exp_labels: { severity: warning, instance: a, table: sessions }
            exp_annotations: { summary: The table sessions of a is over 90% full. }
