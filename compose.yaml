# Three replicas, two certifiers and a balancer. docs/deployment.md says how to set the two secrets.

x-postgres: &postgres
  image: postgres:17-trixie
  restart: unless-stopped
  command: ["postgres", "-c", "max_connections=500", "-c", "log_min_error_statement=panic"]
  shm_size: 256mb
  environment:
    POSTGRES_PASSWORD: &password "${ONECOPY_PASSWORD:?set it in .env, as the password of user postgres}"
    POSTGRES_INITDB_ARGS: --encoding=UTF8 --locale=C --lc-ctype=C.UTF-8
  healthcheck:
    # Over TCP: while the image first sets a server up, it answers on its socket alone.
    test: ["CMD", "pg_isready", "-q", "-h", "127.0.0.1"]
    <<: &timing { interval: 5s, timeout: 5s, retries: 10, start_period: 60s }

x-onecopy: &onecopy
  build: .
  restart: unless-stopped
  stop_grace_period: 30s
  read_only: true
  # A rebuild or `replica add` keeps its dump in /tmp, which may outgrow memory.
  volumes: ["/tmp"]
  cap_drop: [ALL]

x-environment: &environment
  ONECOPY_TOKEN: "${ONECOPY_TOKEN:?set it in .env, as the token of the dashboard and the API}"
  ONECOPY_CERTIFIER: &certifiers http://certifier1:6480,http://certifier2:6480
  # Lets `docker compose exec balancer onecopy status` find the leader.
  ONECOPY_URL: *certifiers
  ONECOPY_LOG_LEVEL: info

x-certifier: &certifier
  <<: *onecopy
  command: ["certifier", "--log", "postgres://postgres@log:5432/postgres", "--redis", "redis://redis:6379"]
  environment: &with-password
    <<: *environment
    PGPASSWORD: *password
  depends_on:
    log: &healthy { condition: service_healthy }
    redis: *healthy
  healthcheck:
    # Not /readyz, which only the leader passes.
    test:
      [
        "CMD",
        "node",
        "-e",
        &probe "fetch(process.argv[1]).then((r) => process.exit(+!r.ok))",
        "http://127.0.0.1:6480/healthz",
      ]
    <<: *timing

x-agent: &agent
  <<: *onecopy
  environment: *with-password
  healthcheck:
    test: ["CMD", "node", "-e", *probe, "http://127.0.0.1:6481/readyz"]
    <<: *timing

services:
  log:
    <<: *postgres
    volumes: ["log:/var/lib/postgresql/data"]
  redis:
    image: redis:7
    restart: unless-stopped
    command: ["redis-server", "--appendonly", "yes", "--maxmemory-policy", "noeviction"]
    volumes: ["redis:/data"]
    healthcheck:
      test: ["CMD", "redis-cli", "ping"]
      <<: *timing

  certifier1:
    <<: *certifier
    ports: ["127.0.0.1:6480:6480"]
  certifier2:
    <<: *certifier
    ports: ["127.0.0.1:6490:6480"]

  postgres1:
    <<: *postgres
    volumes: ["postgres1:/var/lib/postgresql/data"]
  postgres2:
    <<: *postgres
    volumes: ["postgres2:/var/lib/postgresql/data"]
  postgres3:
    <<: *postgres
    volumes: ["postgres3:/var/lib/postgresql/data"]

  agent1:
    <<: *agent
    command:
      [
        "agent",
        "--name",
        "r1",
        "--postgres",
        "postgres://postgres@postgres1:5432/postgres",
        "--advertise",
        "http://agent1:6481",
      ]
    depends_on: { postgres1: *healthy, certifier1: *healthy, certifier2: *healthy }
  agent2:
    <<: *agent
    command:
      [
        "agent",
        "--name",
        "r2",
        "--postgres",
        "postgres://postgres@postgres2:5432/postgres",
        "--advertise",
        "http://agent2:6481",
      ]
    depends_on: { postgres2: *healthy, certifier1: *healthy, certifier2: *healthy }
  agent3:
    <<: *agent
    command:
      [
        "agent",
        "--name",
        "r3",
        "--postgres",
        "postgres://postgres@postgres3:5432/postgres",
        "--advertise",
        "http://agent3:6481",
      ]
    depends_on: { postgres3: *healthy, certifier1: *healthy, certifier2: *healthy }

  # It waits for no agent: one replica that is drained or down must not keep clients from the others.
  balancer:
    <<: *onecopy
    command: ["balancer"]
    environment: *environment
    ports: ["127.0.0.1:6432:6432", "127.0.0.1:6482:6482"]
    depends_on: { certifier1: *healthy, certifier2: *healthy }
    healthcheck:
      test: ["CMD", "node", "-e", *probe, "http://127.0.0.1:6482/readyz"]
      <<: *timing

volumes:
  log:
  redis:
  postgres1:
  postgres2:
  postgres3:
