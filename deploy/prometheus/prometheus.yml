global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboard select on this name.
  - job_name: gavel
    authorization:
      credentials_file: /run/secrets/gavel_admin_token
    static_configs:
      - targets: ["gavel-1:9090", "gavel-2:9090"]
