# For /etc/grafana/provisioning/dashboards/. It loads dashboard.json from the path below.
apiVersion: 1
providers:
  - name: vvcd
    type: file
    options:
      path: /var/lib/grafana/dashboards/vvcd
