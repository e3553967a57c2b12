# Targets: runtime (the default), simulator, and example, which deploy/compose.yaml runs.
# The base needs Python 3.11 or later with venv. To build with no network, put the wheels in
# ./wheels and pass --build-arg PIP_NO_INDEX=1. docs/install.md has the rest.
ARG BASE=python:3.11-slim-bookworm

FROM ${BASE} AS build
ARG PIP_NO_INDEX=0
ENV PIP_FIND_LINKS=/src/wheels PIP_NO_CACHE_DIR=1 PATH=/opt/lightgcnet/bin:$PATH
COPY . /src
RUN mkdir -p /src/wheels \
    && python3 -m venv /opt/lightgcnet \
    && pip install "/src[opcua,serial,web,xlsx]" tzdata \
    && ln -s /opt/lightgcnet/lib/python3*/site-packages/tzdata/zoneinfo /opt/lightgcnet/zoneinfo \
    && pip uninstall --yes pip setuptools

# The trainer and its Numba stay in this stage. Only the model leaves it.
FROM build AS train
ARG PIP_NO_INDEX=0
WORKDIR /tmp/train
RUN python3 -m venv trainer \
    && trainer/bin/pip install "/src[train]" \
    && trainer/bin/lgcn-sim history --out history.csv --lab lab.csv \
    && trainer/bin/lgcn-train fit history.csv --lab lab.csv --target PS --out /model.msgpack

FROM ${BASE} AS installed
COPY --from=build /opt/lightgcnet /opt/lightgcnet
ENV PATH=/opt/lightgcnet/bin:$PATH OPENBLAS_NUM_THREADS=1 PYTHONUNBUFFERED=1
# TZ and the config's `timezone` work whether or not the base has time zones.
ENV TZDIR=/opt/lightgcnet/zoneinfo
RUN useradd --uid 10001 --user-group --home-dir /var/lib/lightgcnet lightgcnet \
    && install -d -o lightgcnet -g lightgcnet -m 700 /var/lib/lightgcnet
USER 10001:10001

FROM installed AS simulator
EXPOSE 5020 4841
ENTRYPOINT ["lgcn-sim"]
CMD ["plc", "--host", "0.0.0.0", "--modbus-port", "5020", "--opcua-port", "4841", "--speed", "14"]

FROM installed AS service
VOLUME /var/lib/lightgcnet
EXPOSE 4840 8080
HEALTHCHECK --interval=30s --timeout=20s --start-period=5m \
    CMD ["lgcn-runtime", "health", "/etc/lightgcnet/config.toml"]
ENTRYPOINT ["lgcn-runtime"]
CMD ["run", "/etc/lightgcnet/config.toml"]

FROM service AS example
COPY --from=train /model.msgpack /etc/lightgcnet/model.msgpack
COPY deploy/example.toml /etc/lightgcnet/config.toml

FROM service AS runtime
