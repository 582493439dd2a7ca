# Three machines' worth of PostgreSQL, etcd and a node. docs/deployment.md says how to set the two secrets.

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
  cap_drop: [ALL]

x-etcd: &etcd
  <<: *onecopy
  environment:
    ONECOPY_LOG: &log etcd://etcd1:2379,etcd2:2379,etcd3:2379
    ONECOPY_PEERS: n1=http://etcd1:2380,n2=http://etcd2:2380,n3=http://etcd3:2380
  healthcheck:
    test:
      [
        "CMD",
        "node",
        "-e",
        &probe "fetch(process.argv[1]).then((r) => process.exit(+!r.ok))",
        "http://127.0.0.1:2379/health",
      ]
    <<: *timing

x-node: &node
  <<: *onecopy
  # A rebuild keeps its dump in /tmp, which may outgrow memory.
  volumes: ["/tmp"]
  environment:
    ONECOPY_TOKEN: "${ONECOPY_TOKEN:?set it in .env, as the token of the dashboard and the API}"
    ONECOPY_LOG: *log
    # Lets `docker compose exec node1 onecopy status` find the cluster.
    ONECOPY_URL: http://node1:6480,http://node2:6480,http://node3:6480
    PGPASSWORD: *password
  healthcheck:
    test: ["CMD", "node", "-e", *probe, "http://127.0.0.1:6480/readyz"]
    <<: *timing

services:
  postgres1:
    <<: *postgres
    volumes: ["replica1:/var/lib/postgresql/data"]
  etcd1:
    <<: *etcd
    command: ["etcd", "--name", "n1", "--data", "etcd"]
    volumes: ["etcd1:/data"]
  node1:
    <<: *node
    command:
      [
        "node",
        "--name",
        "n1",
        "--postgres",
        "postgres://postgres@postgres1:5432/postgres",
        "--advertise",
        "http://node1:6480",
      ]
    ports: ["127.0.0.1:6432:6432", "127.0.0.1:6480:6480"]
    depends_on: { postgres1: { condition: service_healthy }, etcd1: { condition: service_started } }

  postgres2:
    <<: *postgres
    volumes: ["replica2:/var/lib/postgresql/data"]
  etcd2:
    <<: *etcd
    command: ["etcd", "--name", "n2", "--data", "etcd"]
    volumes: ["etcd2:/data"]
  node2:
    <<: *node
    command:
      [
        "node",
        "--name",
        "n2",
        "--postgres",
        "postgres://postgres@postgres2:5432/postgres",
        "--advertise",
        "http://node2:6480",
      ]
    ports: ["127.0.0.1:6433:6432", "127.0.0.1:6490:6480"]
    depends_on: { postgres2: { condition: service_healthy }, etcd2: { condition: service_started } }

  postgres3:
    <<: *postgres
    volumes: ["replica3:/var/lib/postgresql/data"]
  etcd3:
    <<: *etcd
    command: ["etcd", "--name", "n3", "--data", "etcd"]
    volumes: ["etcd3:/data"]
  node3:
    <<: *node
    command:
      [
        "node",
        "--name",
        "n3",
        "--postgres",
        "postgres://postgres@postgres3:5432/postgres",
        "--advertise",
        "http://node3:6480",
      ]
    ports: ["127.0.0.1:6434:6432", "127.0.0.1:6500:6480"]
    depends_on: { postgres3: { condition: service_healthy }, etcd3: { condition: service_started } }

volumes:
  replica1:
  replica2:
  replica3:
  etcd1:
  etcd2:
  etcd3:
