# Its state is in memory, so there is only ever one. It needs no credentials and no disk.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: systole-scheduler
  labels: &labels
    app.kubernetes.io/name: systole
    app.kubernetes.io/component: scheduler
spec:
  replicas: 1
  strategy: {type: Recreate}
  selector:
    matchLabels: *labels
  template:
    metadata:
      labels: *labels
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: systole
          args: [cluster, scheduler, --bind, "0.0.0.0:50050"]
          ports:
            - {name: scheduler, containerPort: 50050}
          # A restart fails every job that is running, so this one is patient.
          livenessProbe:
            httpGet: {path: /status, port: scheduler}
            timeoutSeconds: 5
            failureThreshold: 12
          # Not being ready would cut the executors off, so a slow answer must not count.
          readinessProbe:
            tcpSocket: {port: scheduler}
            periodSeconds: 5
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          terminationMessagePolicy: FallbackToLogsOnError
---
apiVersion: v1
kind: Service
metadata:
  name: systole-scheduler
spec:
  selector:
    app.kubernetes.io/name: systole
    app.kubernetes.io/component: scheduler
  ports:
    - {name: scheduler, port: 50050, targetPort: scheduler}
