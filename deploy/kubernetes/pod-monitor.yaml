apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: gavel
spec:
  # Gives job="gavel", which the rules and the dashboard select on.
  jobLabel: app.kubernetes.io/name
  selector:
    matchLabels:
      app.kubernetes.io/name: gavel
  podMetricsEndpoints:
    - port: admin
      interval: 15s
      authorization:
        credentials: {name: gavel, key: GAVEL_ADMIN_TOKEN}
