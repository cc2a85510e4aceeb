# A copy keeps nothing of its own, so it needs neither a name nor a volume that lasts.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: systole-stats
  labels: &labels
    app.kubernetes.io/name: systole
    app.kubernetes.io/component: stats
spec:
  replicas: 3
  selector:
    matchLabels: *labels
  # A new copy joins before an old one leaves, so the others never hold more than their share.
  strategy:
    rollingUpdate: {maxSurge: 1, maxUnavailable: 0}
  # A copy may be ready before it has been given partitions. This lets it restore them.
  minReadySeconds: 30
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: systole-stats
      automountServiceAccountToken: false
      enableServiceLinks: false
      # For the last checkpoints, which wait for a sink that is down. The kill after it loses nothing.
      terminationGracePeriodSeconds: 60
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      topologySpreadConstraints:
        - topologyKey: kubernetes.io/hostname
          maxSkew: 1
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: *labels
      containers:
        - name: stats
          image: systole
          args: [stats, -f, /etc/systole/stats.json]
          envFrom:
            - secretRef: {name: systole}
          ports:
            - {name: http, containerPort: 8081}
          # It answers while state is restored too, so there is no need of a startup probe.
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          # No traffic depends on this. It holds up a roll-out whose copies cannot work.
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          # For a million open sessions: see docs/how-to/sizing.md.
          # A limit on the CPU would slow a copy that is catching up.
          resources:
            requests: {cpu: "2", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: settings, mountPath: /etc/systole, readOnly: true}
            - {name: data, mountPath: /data}
          terminationMessagePolicy: FallbackToLogsOnError
      volumes:
        - name: settings
          configMap: {name: systole-stats}
        - name: data
          emptyDir: {}
---
# Bind a cloud role to it, and the secret needs no AWS keys.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: systole-stats
---
# Gives Prometheus an address for each copy, above all for those that are in trouble.
apiVersion: v1
kind: Service
metadata:
  name: systole-stats
  labels: &labels
    app.kubernetes.io/name: systole
    app.kubernetes.io/component: stats
spec:
  clusterIP: None
  publishNotReadyAddresses: true
  selector: *labels
  ports:
    - {name: http, port: 8081, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: systole-stats
spec:
  maxUnavailable: 1
  # No copy is ready while a sink is down, and that must not keep a node from being drained.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: systole
      app.kubernetes.io/component: stats
