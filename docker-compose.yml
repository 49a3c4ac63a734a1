# Set POSTGRES_PASSWORD in the environment or in .env. It has no default.
services:
  database:
    image: postgres:17
    restart: unless-stopped
    environment:
      POSTGRES_USER: assayline
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD to a long random value}
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      # Over TCP: during its first start the image runs a temporary server on the socket alone.
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "assayline"]
      interval: 2s
      retries: 30

  service:
    build: .
    init: true
    # The OPC UA certificate names the host, so the name must outlast the container.
    hostname: ${ASSAYLINE_HOSTNAME:-assayline}
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      database:
        condition: service_healthy
    environment:
      ASSAYLINE_DATABASE_URL: postgresql://assayline@database/assayline
      # Apart from the URL, so that the password needs no escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD to a long random value}
      # Compose hands a container only what is listed here. An empty setting means its default.
      ASSAYLINE_ADMIN_KEY: ${ASSAYLINE_ADMIN_KEY:-}
      ASSAYLINE_FIT_THREADS: ${ASSAYLINE_FIT_THREADS:-}
      ASSAYLINE_SPECTRA_RETENTION_DAYS: ${ASSAYLINE_SPECTRA_RETENTION_DAYS:-}
      ASSAYLINE_ARCHIVE_AFTER_DAYS: ${ASSAYLINE_ARCHIVE_AFTER_DAYS:-}
      # The default is /data/archive. Any other folder needs a volume, or its files go with the container.
      ASSAYLINE_ARCHIVE_DIR: ${ASSAYLINE_ARCHIVE_DIR:-}
      ASSAYLINE_LOG_LEVEL: ${ASSAYLINE_LOG_LEVEL:-}
      ASSAYLINE_SILENT_SECONDS: ${ASSAYLINE_SILENT_SECONDS:-}
      ASSAYLINE_WEBHOOK_TARGETS: ${ASSAYLINE_WEBHOOK_TARGETS:-}
      ASSAYLINE_MQTT_URL: ${ASSAYLINE_MQTT_URL:-}
      ASSAYLINE_MQTT_USERNAME: ${ASSAYLINE_MQTT_USERNAME:-assayline}
      ASSAYLINE_MQTT_PASSWORD: ${ASSAYLINE_MQTT_PASSWORD:-}
      ASSAYLINE_MQTT_CA_FILE: ${ASSAYLINE_MQTT_CA_FILE:-}
      ASSAYLINE_MQTT_CERTIFICATE_FILE: ${ASSAYLINE_MQTT_CERTIFICATE_FILE:-}
      ASSAYLINE_MQTT_KEY: ${ASSAYLINE_MQTT_KEY:-}
      ASSAYLINE_MQTT_PREFIX: ${ASSAYLINE_MQTT_PREFIX:-}
      ASSAYLINE_MQTT_CLIENT_ID: ${ASSAYLINE_MQTT_CLIENT_ID:-}
      ASSAYLINE_OPCUA_URL: ${ASSAYLINE_OPCUA_URL:-}
      ASSAYLINE_OPCUA_DIR: ${ASSAYLINE_OPCUA_DIR:-}
      # Without a value, this is passed only if it is set.
      SSL_CERT_FILE:
    volumes:
      - data:/data
      - ./certificates:/certificates:ro
    ports:
      - "${ASSAYLINE_LISTEN:-127.0.0.1:8000}:8000"
      - "${OPCUA_LISTEN:-127.0.0.1:4840}:4840"

  broker:
    profiles: [mqtt]
    image: eclipse-mosquitto:2.0
    restart: unless-stopped
    environment:
      USERNAME: ${ASSAYLINE_MQTT_USERNAME:-assayline}
      PASSWORD: ${ASSAYLINE_MQTT_PASSWORD:-}
    command:
      - sh
      - -ec
      - |
        [ -n "$$PASSWORD" ] || { echo "Set ASSAYLINE_MQTT_PASSWORD."; exit 1; }
        cd /mosquitto/data
        touch passwords
        chmod 600 passwords
        mosquitto_passwd -b passwords "$$USERNAME" "$$PASSWORD"
        chown mosquitto:mosquitto . passwords
        exec mosquitto -c /mosquitto/config/mosquitto.conf
    volumes:
      - ./mosquitto.conf:/mosquitto/config/mosquitto.conf:ro
      - broker:/mosquitto/data
    ports:
      - "${MQTT_LISTEN:-127.0.0.1:1883}:1883"

volumes:
  data:
  database:
  broker:
