"""Reads an enum array through an asyncpg pool until it is stopped, and prints a line of JSON for each read."""
import asyncio
import json
import os
import sys

import asyncpg

QUERY, CONNECTIONS, PAUSE_MS = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])


async def read(pool):
    while True:
        server, perms = await pool.fetchrow(QUERY, ["view", "edit"])
        print(json.dumps({"server": server, "perms": perms}), flush=True)
        await asyncio.sleep(PAUSE_MS / 1000)


async def main():
    pool = await asyncpg.create_pool(os.environ["DATABASE_URL"], min_size=CONNECTIONS, max_size=CONNECTIONS)
    await asyncio.gather(*(read(pool) for _ in range(CONNECTIONS)))


asyncio.run(main())
