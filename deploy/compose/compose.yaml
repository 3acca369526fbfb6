# Two nodes behind HAProxy, with Redis, PostgreSQL and Prometheus. Run ./make-env once first.
name: gavel

x-node: &node
  build:
    context: ../..
    dockerfile: deploy/Dockerfile
  command: [serve, --config, /etc/gavel/cluster.toml]
  env_file: .env
  environment:
    GAVEL_REDIS_URL: redis://:${REDIS_PASSWORD:?run ./make-env}@redis:6379/0
    GAVEL_POSTGRES_URL: postgres://gavel:${POSTGRES_PASSWORD:?run ./make-env}@postgres:5432/gavel
  volumes:
    # The folder, not the file: a mounted file keeps its old text when an editor replaces it.
    - ../config:/etc/gavel:ro
  networks: [front, stores]
  depends_on:
    redis: {condition: service_healthy}
    postgres: {condition: service_healthy}
  restart: unless-stopped
  stop_grace_period: 45s
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  ulimits:
    nofile: {soft: 262144, hard: 262144}
  # The default driver never rotates its files.
  logging: {driver: local}

services:
  gavel-1:
    <<: *node
    ports: ["127.0.0.1:9091:9090"]

  gavel-2:
    <<: *node
    ports: ["127.0.0.1:9092:9090"]

  balancer:
    image: haproxy:3.2-alpine
    volumes:
      - ./haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    # Loopback only, because this is plain HTTP and keys travel in headers.
    ports: ["127.0.0.1:8080:8080"]
    networks: [front]
    depends_on: [gavel-1, gavel-2]
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: {soft: 65536, hard: 65536}

  redis:
    image: redis:7.4-alpine
    # Nothing here is money, and a snapshot's fork would stall auctions, so nothing is saved.
    command: [redis-server, --requirepass, "${REDIS_PASSWORD:?run ./make-env}", --save, "",
              --maxmemory, 512mb, --maxmemory-policy, volatile-lru]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run ./make-env}
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 2s
      retries: 15
    networks: [stores]
    restart: unless-stopped

  postgres:
    image: postgres:17-alpine
    environment:
      POSTGRES_USER: gavel
      POSTGRES_DB: gavel
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run ./make-env}
    healthcheck:
      # Over TCP, because the image's first-run server answers on the Unix socket and then stops.
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, gavel]
      interval: 2s
      retries: 30
    volumes:
      - ledger:/var/lib/postgresql/data
    networks: [stores]
    restart: unless-stopped

  prometheus:
    image: prom/prometheus:v3.5.0
    volumes:
      - ../prometheus:/etc/prometheus:ro
      - metrics:/prometheus
    secrets: [gavel_admin_token]
    ports: ["127.0.0.1:9090:9090"]
    networks: [front]
    restart: unless-stopped
    # Not read_only: Compose copies a secret from the environment into the container's own files.
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]

networks:
  front: {}
  stores: {internal: true}

volumes:
  ledger: {}
  metrics: {}

secrets:
  gavel_admin_token: {environment: GAVEL_ADMIN_TOKEN}
