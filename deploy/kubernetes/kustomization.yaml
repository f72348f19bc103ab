# Edit this file alone, make the two Secrets (docs/deployment.md), then: kubectl apply -k .
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - gateway.yaml
  - ingester.yaml
  - refit.yaml
images:
  - name: onebit
    newName: registry.example.com/onebit
    newTag: 1.0.0
configMapGenerator:
  # Any option of serve, ingest or refit can go here, as ONEBIT_<OPTION>.
  - name: onebit
    literals:
      - ONEBIT_STORE=postgresql://onebit@postgres:5432/onebit
      - ONEBIT_KAFKA=kafka:9092
      - SURVEY_NAME=turbine-threshold
