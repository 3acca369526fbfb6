# Outgoing traffic stays open: DSPs name their own notice URLs.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: gavel
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: gavel
  policyTypes: [Ingress]
  ingress:
    - ports: [{port: http}]
    - ports: [{port: admin}]
      from:
        # Where Prometheus runs.
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
