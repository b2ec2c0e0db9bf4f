# docs/operations.md walks through the first start: it needs two passwords in .env, and an API key.

x-netsid: &netsid
  build: .
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  env_file: .env # any other NETSID_* setting
  environment:
    NETSID_DATA_DIR: /data
    NETSID_HOST: 0.0.0.0
    NETSID_PORT: "8000"
    NETSID_DATABASE_URL: postgresql://netsid:${POSTGRES_PASSWORD:?set it in .env}@postgres:5432/netsid
    NETSID_BROKER_URL: redis://:${REDIS_PASSWORD:?set it in .env}@redis:6379/0
  volumes:
    - data:/data
  depends_on:
    postgres:
      condition: service_healthy
    redis:
      condition: service_healthy

services:
  gateway:
    <<: *netsid
    command: [netsid, gateway]
    ports:
      - ${PUBLISH:-127.0.0.1:8000}:8000
    healthcheck:
      test: [CMD, python, -c, "import httpx; httpx.get('http://127.0.0.1:8000/healthz', trust_env=False).raise_for_status()"]
      interval: 10s
      timeout: 10s
      start_period: 60s

  worker:
    <<: *netsid
    command: [netsid, worker]
    healthcheck:
      test: [CMD, python, -m, netsid_worker.health]
      interval: 60s
      timeout: 30s
      start_period: 60s

  # It needs no volume: what a restart loses is sent again from the database.
  redis:
    image: redis:7-alpine
    restart: unless-stopped
    command: [redis-server, --port, "6379", --save, "", --requirepass, "${REDIS_PASSWORD:?set it in .env}"]
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?set it in .env}
    healthcheck:
      test: [CMD, redis-cli, -p, "6379", -e, ping]
      interval: 5s

  postgres:
    image: postgres:15-alpine
    restart: unless-stopped
    # A worker takes a connection for each core, so the usual 100 do not last on a large host.
    command: [postgres, -c, "max_connections=${POSTGRES_CONNECTIONS:-1000}"]
    environment:
      POSTGRES_USER: netsid
      POSTGRES_DB: netsid
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in .env}
    volumes:
      - postgres:/var/lib/postgresql/data
    healthcheck:
      # Over TCP, since the image's first start runs a temporary server on the unix socket alone.
      test: [CMD, pg_isready, -h, 127.0.0.1, -p, "5432", -U, netsid]
      interval: 5s

volumes:
  data:
  postgres:
