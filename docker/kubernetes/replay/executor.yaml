# Each is known by its pod's address, so they need no service. Scale them to 0 between replays.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: systole-executor
  labels: &labels
    app.kubernetes.io/name: systole
    app.kubernetes.io/component: executor
spec:
  replicas: 2
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      serviceAccountName: systole-replay
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: executor
          image: systole
          # Without --slots it would count the cores of the whole node.
          args:
            - cluster
            - executor
            - --scheduler=systole-scheduler:50050
            - --bind=0.0.0.0:50051
            - --slots=4
            - --memory-mb=4096
            - --work-dir=/data
          envFrom:
            - secretRef: {name: systole}
          ports:
            - {name: shuffle, containerPort: 50051}
          # The port is open while it has a scheduler. It waits for one by itself, so it has no liveness probe.
          readinessProbe:
            tcpSocket: {port: shuffle}
            periodSeconds: 5
          # The disk holds its share of the shuffle: see docs/how-to/sizing.md.
          resources:
            requests: {cpu: "4", memory: 6Gi, ephemeral-storage: 50Gi}
            limits: {memory: 6Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /data}
          terminationMessagePolicy: FallbackToLogsOnError
      volumes:
        - name: data
          emptyDir: {}
