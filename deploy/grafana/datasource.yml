# For /etc/grafana/provisioning/datasources/. Leave it out if Grafana knows your Prometheus.
apiVersion: 1
datasources:
  - name: Prometheus (vvcd)
    uid: vvcd-prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      timeInterval: 10s
