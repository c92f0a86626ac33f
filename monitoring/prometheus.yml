# Scrapes a node on this host. KedgeDown knows the nodes by the name of this job.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  - job_name: kedge
    static_configs:
      - targets: ["127.0.0.1:9152"]
