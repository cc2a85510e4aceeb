# A group of two copies, with all that it reads and writes. It is for trying things out: nothing has TLS or a real password.
#   docker compose -f docker/compose.yaml up --build
name: systole

x-credentials: &credentials
  AWS_ACCESS_KEY_ID: systole
  AWS_SECRET_ACCESS_KEY: made-up-secret

services:
  stats:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      args:
        FEATURES: ""
    command: [stats, -f, /etc/systole/stats.json]
    deploy:
      replicas: 2
    environment:
      <<: *credentials
      AWS_ENDPOINT_URL_S3: http://s3:8333
      AWS_EC2_METADATA_DISABLED: "true"
    volumes:
      - ./compose/stats.json:/etc/systole/stats.json:ro
      - /data
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    restart: on-failure
    stop_grace_period: 60s
    depends_on:
      topic: {condition: service_completed_successfully}
      bucket: {condition: service_completed_successfully}
      opensearch: {condition: service_healthy}

  feeder:
    build:
      context: ..
      dockerfile: docker/Dockerfile
      target: feeder
    command: ["kafka:9092", heartbeats, --sessions, "${SESSIONS:-12000}"]
    restart: on-failure
    depends_on:
      topic: {condition: service_completed_successfully}

  kafka:
    image: apache/kafka:4.1.1
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://:9092,CONTROLLER://:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:9092", --list]
      interval: 15s
      timeout: 15s
      start_period: 2m

  topic:
    image: apache/kafka:4.1.1
    entrypoint: [/opt/kafka/bin/kafka-topics.sh]
    # Sessions close by the broker's clock, whatever a producer's says.
    command: >-
      --bootstrap-server kafka:9092 --create --if-not-exists --topic heartbeats --partitions 6
      --config message.timestamp.type=LogAppendTime
    depends_on:
      kafka: {condition: service_healthy}

  s3:
    image: chrislusf/seaweedfs:4.18
    # The image's own entry point would set whole volumes aside on the disk.
    entrypoint: [weed]
    command: >-
      server -dir=/data -ip=s3 -ip.bind=0.0.0.0 -master.telemetry=false -master.volumeSizeLimitMB=256
      -volume.max=100 -s3 -s3.port.iceberg=0
    environment: *credentials
    volumes:
      - s3:/data
    ports:
      - 127.0.0.1:8333:8333
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8333/healthz"]
      interval: 5s
      start_period: 2m

  bucket:
    image: chrislusf/seaweedfs:4.18
    entrypoint: [sh, -c]
    command: ["echo s3.bucket.create -name systole | weed shell -master=s3:9333"]
    depends_on:
      s3: {condition: service_healthy}

  opensearch:
    image: opensearchproject/opensearch:3.5.0
    environment:
      discovery.type: single-node
      DISABLE_INSTALL_DEMO_CONFIG: "true"
      DISABLE_SECURITY_PLUGIN: "true"
      OPENSEARCH_JAVA_OPTS: -Xms1g -Xmx1g
    volumes:
      - opensearch:/usr/share/opensearch/data
    ports:
      - 127.0.0.1:9200:9200
    healthcheck:
      test: [CMD, curl, -fsS, "http://127.0.0.1:9200/_cluster/health?wait_for_status=yellow&timeout=3s"]
      interval: 5s
      start_period: 3m

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ./prometheus:/etc/prometheus:ro
    ports:
      - 127.0.0.1:9090:9090

volumes:
  kafka:
  opensearch:
  s3:
