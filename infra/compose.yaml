# POSTGRES_PASSWORD=... docker compose -f infra/compose.yaml up
# The api's log has the first way in. Segments lie in a volume that all parts share.
name: packsight

x-packsight: &packsight
  image: packsight
  build: { context: .., dockerfile: infra/Containerfile }
  restart: unless-stopped
  init: true
  volumes: ["fleet:/fleet"]
  environment:
    PACKSIGHT_DATABASE_URL: postgresql://packsight:${POSTGRES_PASSWORD:?choose a password}@postgres/packsight
    PACKSIGHT_BROKER_URL: redis://redis
    PACKSIGHT_SCHEDULER: tcp://dask-scheduler:8786
    PACKSIGHT_PUBLIC_URL: ${PACKSIGHT_PUBLIC_URL:-http://127.0.0.1:8050}
    PACKSIGHT_API_PROCESSES: "2"
  depends_on:
    postgres: { condition: service_healthy }
    redis: { condition: service_started }

services:
  api:
    <<: *packsight
    command: [packsight, run, api, --host, 0.0.0.0]
    ports: ["127.0.0.1:8050:8050"]
  worker:
    <<: *packsight
    command: [packsight, run, worker]
  beat:
    <<: *packsight
    command: [packsight, run, beat]
  dask-scheduler:
    <<: *packsight
    command: [dask, scheduler, --no-dashboard]
  dask-worker:
    <<: *packsight
    command: [dask, worker, "tcp://dask-scheduler:8786", --nworkers, "-1", --nthreads, "1", --no-dashboard]
  redis:
    image: redis:7
    restart: unless-stopped
    command: [redis-server, --save, ""]
  postgres:
    image: postgres:16
    restart: unless-stopped
    environment:
      POSTGRES_USER: packsight
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?choose a password}
    volumes: ["catalog:/var/lib/postgresql/data"]
    healthcheck: { test: [CMD, pg_isready, -h, 127.0.0.1, -U, packsight], interval: 3s, retries: 20 }

volumes:
  fleet:
  catalog:
