apiVersion: v1
kind: Service
metadata:
  name: selfserv
spec:
  selector: {app.kubernetes.io/name: selfserv}
  # Whatever exposes these must pass TLS through, since peers check each other's certificates.
  ports:
    - {name: api, port: 7400, targetPort: api, appProtocol: https}
    - {name: peer, port: 7401, targetPort: peer}
