# Bind a cloud role to it, and the secret needs no AWS keys.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: systole-replay
---
# The cluster has no TLS and no sign-in: whoever reaches it can run jobs with the executors' credentials.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: systole-cluster
spec:
  podSelector: &cluster
    matchLabels:
      app.kubernetes.io/name: systole
    matchExpressions:
      - {key: app.kubernetes.io/component, operator: In, values: [scheduler, executor, replay]}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector: *cluster
