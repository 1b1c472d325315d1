# POSTGRES_PASSWORD=... docker compose -f infra/compose.yaml up
# The api's log has the first way in. Segments lie in a volume that all parts share.
name: packsight

x-packsight: &packsight
  image: packsight
  build: { context: .., dockerfile: infra/Containerfile }
  restart: unless-stopped
  init: true
  volumes: ["fleet:/fleet", "kernels:/var/cache/packsight"]
  environment:
    # The password is apart from the URL, in which characters such as @ and / would need escaping.
    PACKSIGHT_DATABASE_URL: postgresql://packsight@postgres/packsight
    PGPASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    PACKSIGHT_BROKER_URL: redis://redis
    PACKSIGHT_SCHEDULER: tcp://dask-scheduler:8786
    PACKSIGHT_PUBLIC_URL: ${PACKSIGHT_PUBLIC_URL:-http://127.0.0.1:8050}
    # A proxy on this machine, or in another container, reaches the api from the network below.
    PACKSIGHT_TRUSTED_PROXIES: ${PACKSIGHT_TRUSTED_PROXIES:-172.30.80.0/24}
    PACKSIGHT_API_PROCESSES: "2"
    PACKSIGHT_HEARTBEAT_FILE: /tmp/heartbeat
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_started }

x-heartbeat: &heartbeat
  test: [CMD, sh, -c, "find $$PACKSIGHT_HEARTBEAT_FILE -mmin -5 | grep -q ."]
  start_period: 1m

services:
  api:
    <<: *packsight
    command: [packsight, run, api, --host, 0.0.0.0]
    ports: ["127.0.0.1:8050:8050"]
    mem_limit: 4g
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8050/healthz')"]
      start_period: 1m
  worker:
    <<: *packsight
    command: [packsight, run, worker]
    mem_limit: 4g
    healthcheck: *heartbeat
  beat:
    <<: *packsight
    command: [packsight, run, beat]
    mem_limit: 1g
    healthcheck: *heartbeat
  dask-scheduler:
    <<: *packsight
    command: [dask, scheduler, --no-dashboard]
    mem_limit: 2g
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8787/health')"]
  dask-worker:
    <<: *packsight
    command: [dask, worker, "tcp://dask-scheduler:8786", --nworkers, "${DASK_WORKERS:-4}", --nthreads, "1",
      --memory-limit, 2GiB, --no-dashboard]
    # Allow 2 GiB for each worker. Dask itself restarts a worker that dies or outgrows its share.
    mem_limit: ${DASK_MEMORY:-8g}
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, ""]
    mem_limit: 256m
    healthcheck: { test: [CMD, redis-cli, ping] }
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: packsight
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    volumes: ["catalog:/var/lib/postgresql/data"]
    mem_limit: 2g
    healthcheck: { test: [CMD, pg_isready, -h, 127.0.0.1, -U, packsight], interval: 3s, retries: 20 }

networks:
  default:
    ipam: { config: [{ subnet: 172.30.80.0/24 }] }

volumes:
  fleet:
  kernels:
  catalog:
