# A pattern for jobs, which never runs by itself:
#   kubectl create job --from=cronjob/systole-backfill backfill-1
apiVersion: batch/v1
kind: CronJob
metadata:
  name: systole-backfill
spec:
  suspend: true
  schedule: "@yearly"
  jobTemplate:
    spec:
      # A second try replaces the output of the first.
      backoffLimit: 2
      podFailurePolicy:
        rules:
          # Wrong settings stay wrong.
          - action: FailJob
            onExitCodes: {operator: In, values: [2]}
      template:
        metadata:
          labels:
            app.kubernetes.io/name: systole
            app.kubernetes.io/component: replay
        spec:
          restartPolicy: Never
          serviceAccountName: systole-replay
          automountServiceAccountToken: false
          enableServiceLinks: false
          securityContext:
            runAsNonRoot: true
            seccompProfile: {type: RuntimeDefault}
          containers:
            - name: backfill
              image: systole
              args: [backfill, -f, /etc/systole/backfill.json]
              envFrom:
                - secretRef: {name: systole}
              resources:
                requests: {cpu: 500m, memory: 2Gi}
                limits: {memory: 2Gi}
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
              configMap: {name: systole-backfill}
            - name: data
              emptyDir: {}
