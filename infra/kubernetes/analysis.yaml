apiVersion: apps/v1
kind: Deployment
metadata: { name: dask-scheduler }
spec:
  replicas: 1
  selector: { matchLabels: { app: packsight, part: dask-scheduler } }
  template:
    metadata: { labels: { app: packsight, part: dask-scheduler } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001 }
      containers:
        - name: dask-scheduler
          image: packsight
          command: [dask, scheduler, --no-dashboard]
          envFrom: [{ configMapRef: { name: packsight } }, { secretRef: { name: packsight } }]
          resources: { requests: { cpu: 250m, memory: 1Gi }, limits: { memory: 2Gi } }
          securityContext: { allowPrivilegeEscalation: false }
          startupProbe: { httpGet: { path: /health, port: 8787 }, failureThreshold: 30 }
          livenessProbe: { httpGet: { path: /health, port: 8787 }, periodSeconds: 60, timeoutSeconds: 30, failureThreshold: 5 }
---
apiVersion: v1
kind: Service
metadata: { name: dask-scheduler }
spec:
  selector: { app: packsight, part: dask-scheduler }
  ports: [{ port: 8786 }]
---
# A StatefulSet gives each worker a volume that keeps its compiled kernels from one pod to the next.
apiVersion: apps/v1
kind: StatefulSet
metadata: { name: dask-worker }
spec:
  serviceName: dask-worker
  podManagementPolicy: Parallel
  replicas: 4
  selector: { matchLabels: { app: packsight, part: dask-worker } }
  template:
    metadata: { labels: { app: packsight, part: dask-worker } }
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext: { runAsNonRoot: true, runAsUser: 10001, fsGroup: 10001 }
      containers:
        - name: dask-worker
          image: packsight
          command: [dask, worker, "tcp://dask-scheduler:8786", --nthreads, "1", --no-dashboard, --dashboard-address, ":8790"]
          envFrom: [{ configMapRef: { name: packsight } }, { secretRef: { name: packsight } }]
          resources: { requests: { cpu: "1", memory: 2Gi }, limits: { memory: 3Gi } }
          securityContext: { allowPrivilegeEscalation: false }
          startupProbe: { httpGet: { path: /health, port: 8790 }, failureThreshold: 30 }
          livenessProbe: { httpGet: { path: /health, port: 8790 }, periodSeconds: 60, timeoutSeconds: 30, failureThreshold: 5 }
          volumeMounts: [{ name: kernels, mountPath: /var/cache/packsight }]
  volumeClaimTemplates:
    - metadata: { name: kernels }
      spec: { accessModes: [ReadWriteOnce], resources: { requests: { storage: 1Gi } } }
---
# Dask runs whatever it is sent, and Redis has no password: only Packsight's own pods may reach them.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: { name: only-the-api-is-open }
spec:
  podSelector:
    matchLabels: { app: packsight }
    matchExpressions: [{ key: part, operator: NotIn, values: [api] }]
  policyTypes: [Ingress]
  ingress: [{ from: [{ podSelector: { matchLabels: { app: packsight } } }] }]
