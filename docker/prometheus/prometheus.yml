# The Prometheus of compose.yaml. In your own, keep the job's name, which the alerts go by.
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: systole
    # One address for each copy. On Kubernetes, the name is systole-stats.<namespace>.svc.cluster.local.
    dns_sd_configs:
      - names: [stats]
        type: A
        port: 8081
        refresh_interval: 15s
