FROM python:3.11-slim AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY core core
COPY worker worker
COPY service service
RUN python -m venv /opt/netsid && /opt/netsid/bin/pip install --no-cache-dir -c constraints.txt ".[postgres,s3]"

FROM python:3.11-slim
RUN useradd --uid 10001 --create-home netsid && install -d -o netsid -g netsid -m 700 /data
COPY --from=build /opt/netsid /opt/netsid
ENV PATH=/opt/netsid/bin:$PATH NETSID_DATA_DIR=/data NETSID_HOST=0.0.0.0
USER 10001
RUN python -m netsid.kernels.warming
WORKDIR /data
VOLUME /data
EXPOSE 8000
CMD ["netsid", "serve"]
