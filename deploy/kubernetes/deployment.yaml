apiVersion: apps/v1
kind: Deployment
metadata:
  name: gavel
spec:
  # No replicas: each apply would undo the autoscaler's choice.
  selector:
    matchLabels:
      app.kubernetes.io/name: gavel
  minReadySeconds: 5
  strategy:
    # A pod with a bad config never gets ready, so the rollout halts with the old pods serving.
    rollingUpdate: {maxUnavailable: 0, maxSurge: 25%}
  template:
    metadata:
      labels:
        app.kubernetes.io/name: gavel
    spec:
      # No preStop hook: shutdown_delay_ms does its work, inside this period.
      terminationGracePeriodSeconds: 45
      automountServiceAccountToken: false
      enableServiceLinks: false
      dnsConfig:
        # With the default of 5, each DSP's name is first tried under every search domain.
        options: [{name: ndots, value: "1"}]
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: gavel
        - topologyKey: topology.kubernetes.io/zone
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: gavel
      containers:
        - name: gavel
          image: gavel
          args: [serve, --config, /etc/gavel/gavel.toml]
          envFrom:
            - secretRef: {name: gavel}
          ports:
            - {name: http, containerPort: 8080}
            - {name: admin, containerPort: 9090}
          # On the admin port: at its connection limit the public one answers 503 to everything,
          # and removing or restarting a full pod would only overload the rest.
          startupProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 1
            failureThreshold: 60
          readinessProbe:
            httpGet: {path: /readyz, port: admin}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 2
          livenessProbe:
            httpGet: {path: /healthz, port: admin}
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 3
          resources:
            requests: {cpu: "2", memory: 1Gi}
            # No CPU limit: a used-up quota pauses every auction under way, which shows in the tail.
            limits: {memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
          volumeMounts:
            - {name: config, mountPath: /etc/gavel, readOnly: true}
      volumes:
        - name: config
          configMap: {name: gavel}
