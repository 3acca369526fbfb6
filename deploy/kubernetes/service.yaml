# The public port only. Put an Ingress or a Gateway that ends TLS in front of it.
apiVersion: v1
kind: Service
metadata:
  name: gavel
spec:
  selector:
    app.kubernetes.io/name: gavel
  ports:
    - {name: http, port: 80, targetPort: http}
