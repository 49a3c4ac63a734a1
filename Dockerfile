FROM python:3.12-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml README.md ./
COPY service service
COPY migrations migrations
RUN python -m venv /opt/assayline && /opt/assayline/bin/pip install --no-cache-dir ".[archive,mqtt,opcua,instruments]"

FROM python:3.12-slim-bookworm
RUN useradd --uid 10001 --no-log-init --create-home assayline && install -d -o assayline -m 700 /data
COPY --from=build /opt/assayline /opt/assayline
ENV PATH="/opt/assayline/bin:$PATH" ASSAYLINE_DATA_DIR=/data PYTHONUNBUFFERED=1
USER 10001
# Holds the embedded database, which is used unless ASSAYLINE_DATABASE_URL is set. It runs on the wheel's PostgreSQL.
VOLUME /data
EXPOSE 8000
HEALTHCHECK --interval=10s --timeout=5s --start-period=60s \
    CMD ["python", "-c", "import http.client as h; c = h.HTTPConnection('127.0.0.1', 8000); c.request('GET', '/health/ready'); raise SystemExit(c.getresponse().status != 200)"]
ENTRYPOINT ["assayline"]
CMD ["serve", "--host", "0.0.0.0"]
