# The shop's own copy of the mesh file. Its secrets are made apart:
#   kubectl create secret generic selfserv-tls --from-file=pki/ca.pem --from-file=pki/shop.pem --from-file=pki/shop.key
#   kubectl create secret generic selfserv-tokens --from-literal=ADMIN_TOKEN=… --from-literal=METRICS_TOKEN=…
apiVersion: v1
kind: ConfigMap
metadata:
  name: selfserv-mesh
data:
  mesh.yaml: |
    tls: /etc/selfserv/pki
    nodes:
      shop:
        api: api.shop.example:7400
        peer: shop.example:7401
        listen: 0.0.0.0
        retention: 90d
        tokens:
          admin: {token: "${env:ADMIN_TOKEN}", roles: [read, run, operate, deploy]}
          prometheus: {token: "${env:METRICS_TOKEN}", roles: [read]}
      bank: {peer: "bank.example:7411"}
      courier: {peer: "courier.example:7421"}
