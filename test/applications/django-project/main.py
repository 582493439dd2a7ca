"""Usage: main.py WORKLOAD CONNECTIONS ROUNDS. Prints what the rounds returned, as JSON."""
import json
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import django
from django.core.management import call_command
from django.db import connection


def in_every_client(work, connections, rounds):
    connected = Barrier(connections, timeout=60)

    def run(client):
        # Django gives each thread a connection. Without the barrier, one could finish before the next has logged in.
        connection.ensure_connection()
        connected.wait()
        try:
            return [work(client, round) for round in range(rounds)]
        finally:
            connection.close()

    with ThreadPoolExecutor(connections) as threads:
        return [result for results in threads.map(run, range(connections)) for result in results]


def main(workload, connections, rounds):
    os.environ["DJANGO_SETTINGS_MODULE"] = "settings"
    django.setup()
    # Models cannot be imported before the setup.
    from shop import workloads

    if workload == "migrate":
        call_command("migrate", run_syncdb=True, verbosity=0)
        return workloads.seed()
    return in_every_client(getattr(workloads, workload), int(connections), int(rounds))


print(json.dumps(main(*sys.argv[1:])))
