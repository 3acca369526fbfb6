apiVersion: v1
kind: Namespace
metadata:
  name: gavel
  labels:
    pod-security.kubernetes.io/enforce: restricted
