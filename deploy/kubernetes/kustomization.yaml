apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: gavel
resources:
  - namespace.yaml
  - configmap.yaml
  - deployment.yaml
  - service.yaml
  - autoscaler.yaml
  - disruption-budget.yaml
  - network-policy.yaml
  # Needs the Prometheus Operator.
  # - pod-monitor.yaml
images:
  # No image is published. Build deploy/Dockerfile, push it, and name it here.
  - name: gavel
    newName: images.example.com/gavel
    newTag: 0.1.0
