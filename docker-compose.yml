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
    restart: unless-stopped
    stop_grace_period: 30s
    depends_on:
      database:
        condition: service_healthy
    environment:
      ASSAYLINE_DATABASE_URL: postgresql://assayline@database/assayline
      # Apart from the URL, so that the password needs no escaping.
      PGPASSWORD: ${POSTGRES_PASSWORD:?Set POSTGRES_PASSWORD to a long random value}
      ASSAYLINE_ADMIN_KEY: ${ASSAYLINE_ADMIN_KEY:-}
    ports:
      - "${ASSAYLINE_LISTEN:-127.0.0.1:8000}:8000"

volumes:
  database:
