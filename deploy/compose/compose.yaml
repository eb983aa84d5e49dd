# Three nodes, a broker and a collector, for trying things out: SHOP_TOKEN=$(openssl rand -hex 24) docker compose up
# Nothing between the containers is encrypted, hence --insecure. Only the shop's API is published, and only on loopback.
# The nodes name no `image`, so each gets a tag of its own. Builds that write one tag at once would fail.
name: selfserv
services:
  kafka:
    image: apache/kafka:4.0.0
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
  collector:
    image: otel/opentelemetry-collector:0.120.0
    volumes: ["./collector.yaml:/etc/otelcol/config.yaml:ro"]
  shop:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    command: [node, --mesh, /etc/selfserv/mesh.yaml, --name, shop, --data, /var/lib/selfserv/data, --insecure]
    environment:
      OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4318
      SHOP_TOKEN: ${SHOP_TOKEN:?set it to a long random text}
    ports: ["127.0.0.1:7400:7400"]
    volumes: ["./mesh.yaml:/etc/selfserv/mesh.yaml:ro", "shop:/var/lib/selfserv"]
    read_only: true
    stop_grace_period: 20s
    depends_on: [kafka, collector]
  bank:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    command: [node, --mesh, /etc/selfserv/mesh.yaml, --name, bank, --data, /var/lib/selfserv/data, --insecure]
    environment:
      OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4318
    volumes: ["./mesh.yaml:/etc/selfserv/mesh.yaml:ro", "bank:/var/lib/selfserv"]
    read_only: true
    stop_grace_period: 20s
    depends_on: [kafka, collector]
  courier:
    build: {context: ../.., dockerfile: deploy/Dockerfile}
    command: [node, --mesh, /etc/selfserv/mesh.yaml, --name, courier, --data, /var/lib/selfserv/data, --insecure]
    environment:
      OTEL_EXPORTER_OTLP_ENDPOINT: http://collector:4318
    volumes: ["./mesh.yaml:/etc/selfserv/mesh.yaml:ro", "courier:/var/lib/selfserv"]
    read_only: true
    stop_grace_period: 20s
    depends_on: [kafka, collector]
volumes: {kafka: {}, shop: {}, bank: {}, courier: {}}
