# Copies of `systole stats` in one Kafka group. Put in your image here and your endpoints in stats.json, then:
#   kubectl create secret generic systole --from-env-file=secrets.env
#   kubectl apply -k docker/kubernetes/stream
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - stats.yaml
images:
  - name: systole
    newName: registry.example.com/systole
    newTag: 0.1.0
# Its name has a hash of the file, so a change of settings replaces the copies.
configMapGenerator:
  - name: systole-stats
    files: [stats.json]
