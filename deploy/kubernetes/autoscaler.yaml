apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: gavel
spec:
  scaleTargetRef: {apiVersion: apps/v1, kind: Deployment, name: gavel}
  minReplicas: 3
  maxReplicas: 20
  metrics:
    - type: Resource
      resource:
        name: cpu
        # Queues grow well before the cores are full, and two pods must carry the load of three.
        target: {type: Utilization, averageUtilization: 50}
  behavior:
    scaleDown:
      # Slowly, since each pod that goes takes its warm connections to the DSPs with it.
      stabilizationWindowSeconds: 600
      policies:
        - {type: Pods, value: 1, periodSeconds: 60}
