import { appendFileSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import type { Connection } from '../support/connection.js';
import { needs } from '../support/needs.js';

const BIN = '/usr/lib/postgresql/15/bin';
const controlFile = (extension: string) => `/usr/share/postgresql/15/extension/${extension}.control`;

describe.runIf(needs(`${BIN}/postgres`, controlFile('postgis'), controlFile('pg_cron')))('extensions', () => {
  let cluster: Cluster;
  let a: Connection;
  let b: Connection;

  beforeAll(async () => {
    cluster = await startCluster({ replicas: 2, fresh: true, flags: [`--pg-bin=${BIN}`, '--rebuild=off'] });
    for (const replica of cluster.replicas)
      appendFileSync(
        join(cluster.data, 'replicas', replica, 'postgresql.auto.conf'),
        "shared_preload_libraries = 'pg_cron'\n",
      );
    await cluster.restart();
    [a, b] = [await cluster.connect('r1'), await cluster.connect('r2')];
    await a.run('CREATE EXTENSION postgis', 'CREATE EXTENSION pg_cron');
  });
  afterAll(() => cluster?.stop());
  afterEach(() => cluster.expectConverged());

  const system = (srid: number) =>
    `INSERT INTO spatial_ref_sys (srid, proj4text) VALUES (${srid}, '+proj=longlat +a=1737400 +b=1737400')`;

  test('a reference system is there for as long as the rows of its transaction need it', async () => {
    await a.run('CREATE TABLE places (id int PRIMARY KEY, at geography)');
    await a.run(`INSERT INTO places VALUES (1, 'POINT(1 2)'); ${system(930100)};
      INSERT INTO places VALUES (2, 'SRID=930100;POINT(3 4)')`);
    expect(await b.value('SELECT ST_SRID(at) FROM places WHERE id = 2')).toBe(930100);
    await b.run('DELETE FROM spatial_ref_sys WHERE srid = 930100; DELETE FROM places');
    expect(await a.run('TABLE places')).toEqual([]);
  });

  test('the topology extension installs', async () => {
    await a.run('CREATE EXTENSION postgis_topology');
    expect(await b.value("SELECT topology.CreateTopology('roads')")).toBe(1);
  });

  test('a write past the triggers is refused, and one that was rolled back is not', async () => {
    await expect(a.run("SELECT cron.schedule('0 0 1 1 *', 'SELECT')")).rejects.toMatchObject({
      code: '0A000',
      message: expect.stringContaining('cron.job'),
    });
    await a.run(
      `DO $$ BEGIN ${system(4326)}; EXCEPTION WHEN unique_violation THEN ${system(930200)}; END $$`,
    );
  });
});
