apiVersion: v1
kind: ConfigMap
metadata: { name: packsight }
data:
  PACKSIGHT_PUBLIC_URL: https://packsight.example.org
  PACKSIGHT_BROKER_URL: redis://redis
  PACKSIGHT_SCHEDULER: tcp://dask-scheduler:8786
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: api }
spec:
  replicas: 2
  selector: { matchLabels: { app: packsight, part: api } }
  template:
    metadata: { labels: { app: packsight, part: api } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001 }
      containers:
        - name: api
          image: packsight
          command: [packsight, run, api, --host, 0.0.0.0]
          envFrom: [{ configMapRef: { name: packsight } }, { secretRef: { name: packsight } }]
          resources: { requests: { cpu: "1", memory: 1Gi } }
          securityContext: { allowPrivilegeEscalation: false }
          readinessProbe: { httpGet: { path: /healthz, port: 8050 } }
---
apiVersion: v1
kind: Service
metadata: { name: api }
spec:
  selector: { app: packsight, part: api }
  ports: [{ port: 8050 }]
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: worker }
spec:
  replicas: 1
  selector: { matchLabels: { app: packsight, part: worker } }
  template:
    metadata: { labels: { app: packsight, part: worker } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001 }
      containers:
        - name: worker
          image: packsight
          command: [packsight, run, worker]
          envFrom: [{ configMapRef: { name: packsight } }, { secretRef: { name: packsight } }]
          resources: { requests: { cpu: 500m, memory: 2Gi } }
          securityContext: { allowPrivilegeEscalation: false }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: beat }
spec:
  replicas: 1
  selector: { matchLabels: { app: packsight, part: beat } }
  template:
    metadata: { labels: { app: packsight, part: beat } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001 }
      containers:
        - name: beat
          image: packsight
          command: [packsight, run, beat]
          envFrom: [{ configMapRef: { name: packsight } }, { secretRef: { name: packsight } }]
          resources: { requests: { cpu: 50m, memory: 512Mi } }
          securityContext: { allowPrivilegeEscalation: false }
---
apiVersion: apps/v1
kind: Deployment
metadata: { name: redis }
spec:
  replicas: 1
  selector: { matchLabels: { app: packsight, part: redis } }
  template:
    metadata: { labels: { app: packsight, part: redis } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001 }
      containers:
        - name: redis
          image: redis:7
          command: [redis-server, --save, "", --protected-mode, "no"]
          resources: { requests: { cpu: 50m, memory: 64Mi } }
          securityContext: { allowPrivilegeEscalation: false }
---
apiVersion: v1
kind: Service
metadata: { name: redis }
spec:
  selector: { app: packsight, part: redis }
  ports: [{ port: 6379 }]
