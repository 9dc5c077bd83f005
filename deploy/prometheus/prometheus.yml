global:
  evaluation_interval: 15s

rule_files:
  - vvcd-rules.yml

scrape_configs:
  - job_name: vvcd
    scrape_interval: 10s
    static_configs:
      # One entry for each daemon. The rules and the dashboard need the site label.
      - targets: ["127.0.0.1:9534"]
        labels:
          site: main
