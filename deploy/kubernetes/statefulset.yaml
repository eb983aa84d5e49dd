apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: selfserv
spec:
  serviceName: selfserv
  # More than one needs `kafka` and `replicas: true` in the mesh file.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: selfserv}
  template:
    metadata:
      labels: {app.kubernetes.io/name: selfserv}
    spec:
      terminationGracePeriodSeconds: 30
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: node
          image: selfserv:0.1.1
          args: [node, --mesh, /etc/selfserv/mesh/mesh.yaml, --name, shop, --data, /var/lib/selfserv/data]
          envFrom:
            - secretRef: {name: selfserv-tokens}
          ports:
            - {name: api, containerPort: 7400}
            - {name: peer, containerPort: 7401}
          # The API opens only once the journal has been read.
          startupProbe:
            httpGet: {path: /healthz, port: api, scheme: HTTPS}
            periodSeconds: 2
            failureThreshold: 300
          livenessProbe:
            httpGet: {path: /healthz, port: api, scheme: HTTPS}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: api, scheme: HTTPS}
            periodSeconds: 2
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: data, mountPath: /var/lib/selfserv}
            - {name: mesh, mountPath: /etc/selfserv/mesh, readOnly: true}
            # With no subPath, so that a renewed secret reaches the running node.
            - {name: tls, mountPath: /etc/selfserv/pki, readOnly: true}
      volumes:
        - name: mesh
          configMap: {name: selfserv-mesh}
        - name: tls
          secret: {secretName: selfserv-tls, defaultMode: 288}
  volumeClaimTemplates:
    - metadata: {name: data}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
