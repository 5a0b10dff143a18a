ARG BASE=python:3.11-slim

FROM ${BASE} AS build
ARG EXTRAS=""
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY dxcore dxcore
COPY electrodes electrodes
COPY service service
RUN python -m venv /opt/dxwave \
 && /opt/dxwave/bin/pip install --no-cache-dir -c constraints.txt ".${EXTRAS}"

FROM ${BASE}
COPY --from=build /opt/dxwave /opt/dxwave
RUN useradd --uid 10001 --create-home dxwave \
 && install -d -o dxwave /data
USER 10001
WORKDIR /data
ENV PATH=/opt/dxwave/bin:$PATH \
    NUMBA_CACHE_DIR=/home/dxwave/kernels \
    DXWAVE_DATA_DIR=/data \
    DXWAVE_HOST=0.0.0.0
# Compile the kernels now. They are for this processor: on another kind, the first start compiles anew.
RUN python -c "from service.work.tasks import warm_up; warm_up()"
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=30s --timeout=5s --start-period=120s \
  CMD ["python", "-c", "import os, urllib.request as r; r.build_opener(r.ProxyHandler({})).open('http://127.0.0.1:' + os.environ.get('DXWAVE_PORT', '8000') + '/healthz')"]
CMD ["dxwave", "serve"]
