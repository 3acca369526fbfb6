apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: gavel
spec:
  maxUnavailable: 1
  # A pod that serves nothing must not hold up a drain.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: gavel
