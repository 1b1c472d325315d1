apiVersion: v1
kind: ConfigMap
metadata: { name: packsight }
data:
  PACKSIGHT_PUBLIC_URL: https://packsight.example.org
  PACKSIGHT_BROKER_URL: redis://redis
  PACKSIGHT_SCHEDULER: tcp://dask-scheduler:8786
  # Change this to the network that your ingress controller's pods are in.
  PACKSIGHT_TRUSTED_PROXIES: 10.244.0.0/16
  PACKSIGHT_HEARTBEAT_FILE: /tmp/heartbeat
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
          resources: { requests: { cpu: "1", memory: 1Gi }, limits: { memory: 2Gi } }
          securityContext: { allowPrivilegeEscalation: false }
          startupProbe: { httpGet: { path: /sign-in, port: 8050 }, failureThreshold: 30 }
          readinessProbe: { httpGet: { path: /healthz, port: 8050 }, timeoutSeconds: 5 }
          # This page needs no catalog, since a restart would not cure the database's faults.
          livenessProbe: { httpGet: { path: /sign-in, port: 8050 }, periodSeconds: 30, timeoutSeconds: 10, failureThreshold: 5 }
          volumeMounts: [{ name: kernels, mountPath: /var/cache/packsight }]
      volumes: [{ name: kernels, emptyDir: {} }]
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
          resources: { requests: { cpu: 500m, memory: 2Gi }, limits: { memory: 4Gi } }
          securityContext: { allowPrivilegeEscalation: false }
          # The beat's messages keep this file fresh, so the beat's own probe is the quicker one.
          livenessProbe:
            exec: { command: [sh, -c, "find $PACKSIGHT_HEARTBEAT_FILE -mmin -10 | grep -q ."] }
            initialDelaySeconds: 120
            periodSeconds: 30
            timeoutSeconds: 10
          volumeMounts: [{ name: kernels, mountPath: /var/cache/packsight }]
      volumes: [{ name: kernels, emptyDir: {} }]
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
          resources: { requests: { cpu: 50m, memory: 512Mi }, limits: { memory: 1Gi } }
          securityContext: { allowPrivilegeEscalation: false }
          livenessProbe:
            exec: { command: [sh, -c, "find $PACKSIGHT_HEARTBEAT_FILE -mmin -2 | grep -q ."] }
            initialDelaySeconds: 120
            periodSeconds: 30
            timeoutSeconds: 10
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
          resources: { requests: { cpu: 50m, memory: 64Mi }, limits: { memory: 256Mi } }
          securityContext: { allowPrivilegeEscalation: false }
          livenessProbe: { exec: { command: [redis-cli, ping] }, periodSeconds: 30, timeoutSeconds: 10 }
---
apiVersion: v1
kind: Service
metadata: { name: redis }
spec:
  selector: { app: packsight, part: redis }
  ports: [{ port: 6379 }]
