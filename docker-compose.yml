# One machine:  docker compose up -d
# With Dask:    DXWAVE_SCHEDULER=tcp://scheduler:8786 docker compose --profile cluster up -d

x-dxwave: &dxwave
  build:
    context: .
    args:
      EXTRAS: "[cluster]"
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-dask: &dask
  <<: *dxwave
  profiles: [cluster]
  healthcheck:
    disable: true

services:
  dxwave:
    <<: *dxwave
    ports:
      - "127.0.0.1:8000:8000"
    volumes:
      - data:/data
    environment:
      DXWAVE_API_KEY: ${DXWAVE_API_KEY:-}
      DXWAVE_KEEP_WARM: ${DXWAVE_KEEP_WARM:-60}
      DXWAVE_SCHEDULER: ${DXWAVE_SCHEDULER:-}
      DXWAVE_WORKERS: ${DXWAVE_WORKERS:-2}
    healthcheck:
      interval: 30s
      timeout: 5s
      start_period: 120s
    logging:
      options:
        max-size: 10m
        max-file: "5"

  # Dask runs whatever it is sent, so its port is never published.
  scheduler:
    <<: *dask
    command: [dask, scheduler, --no-dashboard]

  worker:
    <<: *dask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --no-dashboard]
    depends_on: [scheduler]
    deploy:
      replicas: 2

volumes:
  data:
