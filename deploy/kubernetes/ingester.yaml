apiVersion: apps/v1
kind: Deployment
metadata:
  name: onebit-ingester
spec:
  replicas: 2 # At most one for each partition of the topic has work.
  selector:
    matchLabels: { app.kubernetes.io/name: onebit-ingester }
  template:
    metadata:
      labels: { app.kubernetes.io/name: onebit-ingester }
      annotations: { prometheus.io/scrape: "true", prometheus.io/port: "8081" }
    spec:
      enableServiceLinks: false # Or a Service could set ONEBIT_* variables.
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      terminationGracePeriodSeconds: 30
      containers:
        - name: ingester
          image: onebit:1.0.0
          args: [ingest, --health-host, 0.0.0.0, --health-port, "8081"]
          ports:
            - { name: health, containerPort: 8081 }
          envFrom:
            - configMapRef: { name: onebit }
            - secretRef: { name: onebit }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          resources:
            requests: { cpu: 500m, memory: 512Mi }
            limits: { memory: 2Gi } # It grows with the frame ids inside the horizon.
          startupProbe:
            httpGet: { path: /healthz, port: health }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: health }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: health }
            timeoutSeconds: 5
          volumeMounts:
            - { name: tmp, mountPath: /tmp }
      volumes:
        - name: tmp
          emptyDir: {}
