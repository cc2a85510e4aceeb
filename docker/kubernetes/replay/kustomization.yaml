# A cluster for replays, and a backfill to run on it. Put in your image here and your endpoints in backfill.json, then:
#   kubectl create secret generic systole --from-env-file=secrets.env
#   kubectl apply -k docker/kubernetes/replay
#   kubectl create job --from=cronjob/systole-backfill backfill-1
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - scheduler.yaml
  - executor.yaml
  - backfill.yaml
  - access.yaml
images:
  - name: systole
    newName: registry.example.com/systole
    newTag: 0.1.0
configMapGenerator:
  - name: systole-backfill
    files: [backfill.json]
