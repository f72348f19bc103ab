# onebit on one machine: Kafka, PostgreSQL, a gateway, an ingester, and refits of one survey.
# It reads POSTGRES_PASSWORD and ONEBIT_TOKEN from .env beside this file: see docs/deployment.md.
name: onebit

x-environment: &environment
  ONEBIT_STORE: postgresql://onebit@postgres:5432/onebit
  PGPASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}

x-onebit: &onebit
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  environment: *environment
  init: true
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  restart: unless-stopped
  stop_grace_period: 30s

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    environment:
      CLUSTER_ID: b25lYml0LWNvbXBvc2UtMQ
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://0.0.0.0:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: PLAINTEXT:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_OFFSETS_TOPIC_NUM_PARTITIONS: 1
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: 0
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      # A lone broker has no replica to fall back on, so it syncs before it acknowledges.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: 1
    volumes:
      - kafka:/var/lib/kafka/data
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/127.0.0.1/9092"]
      interval: 5s
      start_period: 60s

  postgres:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: onebit
      POSTGRES_DB: onebit
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set POSTGRES_PASSWORD in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, because the server that sets up a new database listens only on its socket.
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, onebit]
      interval: 5s
      start_period: 60s

  survey:
    <<: *onebit
    command: [survey, add, /survey.toml]
    restart: "no"
    volumes:
      - ${SURVEY_FILE:-../examples/surveys/turbine-threshold.toml}:/survey.toml:ro
    depends_on:
      postgres: { condition: service_healthy }

  gateway:
    <<: *onebit
    command: [serve]
    environment:
      <<: *environment
      ONEBIT_KAFKA: kafka:9092
      ONEBIT_TOKEN: ${ONEBIT_TOKEN:?set ONEBIT_TOKEN in .env}
    ports:
      - ${PUBLISH:-127.0.0.1:8080}:8080
    ulimits:
      nofile: 16384
    depends_on:
      kafka: { condition: service_healthy }
      survey: { condition: service_completed_successfully }
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/readyz')"]
      interval: 10s
      timeout: 5s
      start_period: 60s

  ingester:
    <<: *onebit
    command: [ingest]
    environment:
      <<: *environment
      ONEBIT_KAFKA: kafka:9092
      ONEBIT_HEALTH_HOST: 0.0.0.0
      ONEBIT_HEALTH_PORT: 8081
    depends_on:
      kafka: { condition: service_healthy }
      survey: { condition: service_completed_successfully }
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8081/readyz')"]
      interval: 10s
      timeout: 5s
      start_period: 5m

  refit:
    <<: *onebit
    command: [refit, "${SURVEY_NAME:-turbine-threshold}", --every, "${REFIT_EVERY:-5m}"]
    depends_on:
      survey: { condition: service_completed_successfully }

volumes:
  kafka:
  postgres:
