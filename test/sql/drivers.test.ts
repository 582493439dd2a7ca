import { fileURLToPath } from 'node:url';
import { eq } from 'drizzle-orm';
import { drizzle } from 'drizzle-orm/node-postgres';
import { migrate } from 'drizzle-orm/node-postgres/migrator';
import { pgEnum, pgTable, serial, text, timestamp } from 'drizzle-orm/pg-core';
import knex, { type Knex } from 'knex';
import pg from 'pg';
import postgres from 'postgres';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { type Cluster, startCluster } from '../support/cluster.js';
import { until } from '../support/until.js';

let cluster: Cluster;
beforeAll(async () => {
  cluster = await startCluster();
});
afterAll(() => cluster?.stop());

const pinnedTo = (replica: string) => ({ ...cluster.address, options: `-c onecopy.replica=${replica}` });

function poolOn(config: pg.PoolConfig): pg.Pool {
  const pool = new pg.Pool(config);
  onTestFinished(() => pool.end());
  return pool;
}

test('node-postgres: a pool with no retry loop, named statements and binary results', async () => {
  const pool = poolOn({ ...cluster.address, max: 9 });
  await pool.query('CREATE TABLE hits (page text PRIMARY KEY, n int, raw bytea)');
  const text =
    'INSERT INTO hits VALUES ($1, 1, $2) ON CONFLICT (page) DO UPDATE SET n = hits.n + 1 RETURNING n';
  const hit = () => pool.query({ name: 'hit', text, values: ['home', Buffer.from([0, 255])] });
  const counts = (await Promise.all(Array.from({ length: 60 }, hit))).map(({ rows }) => rows[0].n);
  expect(counts.sort((a, b) => a - b)).toEqual(Array.from({ length: 60 }, (_, at) => at + 1));
  const binary = await pool.query({
    text: 'UPDATE hits SET n = n + $1 RETURNING n, page',
    values: [1],
    binary: true,
  });
  expect(binary.rows).toEqual([{ n: 61, page: 'home' }]);
});

test('postgres.js: pipelines, savepoints, cursors, listening and another client encoding', async () => {
  const sql = postgres(cluster.url, { max: 4, onnotice: () => {} });
  onTestFinished(() => sql.end());
  await sql`CREATE TABLE items (id serial PRIMARY KEY, tags text[], data jsonb)`;
  await Promise.all(
    Array.from(
      { length: 40 },
      (_, n) => sql`INSERT INTO items (tags, data) VALUES (${['a', `é${n}`]}, ${sql.json({ n })})`,
    ),
  );
  await sql.begin(async (tx) => {
    await tx`UPDATE items SET tags = '{}' WHERE data ->> 'n' = ${'0'}`;
    await tx.savepoint((inner) => inner`DELETE FROM items`.then(() => inner`SELECT 1 / 0`)).catch(() => {});
  });
  let rows = 0;
  for await (const page of sql`UPDATE items SET data = data || '{"seen": true}' RETURNING id`.cursor(7))
    rows += page.length;
  expect(rows).toBe(40);

  const heard: string[] = [];
  await sql.listen('items', (payload) => heard.push(payload));
  await sql.notify('items', 'done');
  await until(() => heard.length > 0);
  expect([...(await sql`SELECT count(*)::int FROM items WHERE data ? 'seen' AND tags <> '{}'`)]).toEqual([
    { count: 39 },
  ]);

  const latin = await cluster.connect('r2');
  await latin.run("SET client_encoding = 'LATIN1'");
  await latin.query('UPDATE items SET tags = ARRAY[$1::text || chr(8364)] WHERE tags = $2', [
    Buffer.from('é', 'latin1'),
    '{}',
  ]);
  expect(await cluster.run("SELECT tags FROM items WHERE data ->> 'n' = '0'")).toEqual([{ tags: ['é€'] }]);
  await cluster.expectConverged();
});

test('Drizzle: two migrators at once, then queries', async () => {
  const migrationsFolder = fileURLToPath(new URL('migrations/drizzle', import.meta.url));
  const [first, second] = ['r1', 'r2'].map((replica) => drizzle(poolOn(pinnedTo(replica))));
  // It takes no lock, so on one server too the slower one may find the work half done and give up.
  const outcomes = await Promise.allSettled([first, second].map((db) => migrate(db, { migrationsFolder })));
  expect(outcomes.map(({ status }) => status)).toContain('fulfilled');
  await migrate(second, { migrationsFolder });
  expect(await cluster.run('SELECT count(*)::int FROM drizzle.__drizzle_migrations')).toEqual([{ count: 2 }]);

  const authors = pgTable('authors', {
    id: serial().primaryKey(),
    name: text().notNull(),
    genre: pgEnum('genre', ['verse', 'prose'])().notNull().default('prose'),
    joined: timestamp({ withTimezone: true }).notNull().defaultNow(),
  });
  await first.transaction(async (tx) => {
    const [added] = await tx.insert(authors).values({ name: 'second' }).returning();
    await tx.update(authors).set({ genre: 'verse' }).where(eq(authors.id, added.id));
  });
  expect(
    await second.select({ name: authors.name, genre: authors.genre }).from(authors).orderBy(authors.id),
  ).toEqual([
    { name: 'first', genre: 'prose' },
    { name: 'second', genre: 'verse' },
  ]);
  await cluster.expectConverged();
});

test('Knex: two migrators at once, a rollback, then queries', async () => {
  const steps: Record<string, Knex.Migration> = {
    '1_books': {
      up: (db) =>
        db.schema
          .createTable('books', (table) => {
            table.increments();
            table.string('title').notNullable().unique();
            table.timestamps(true, true);
          })
          .then(() => db('books').insert({ title: 'first' })),
      down: (db) => db.schema.dropTable('books'),
    },
    '2_codes': {
      up: (db) => db.schema.alterTable('books', (table) => void table.uuid('code').defaultTo(db.fn.uuid())),
      down: (db) => db.schema.alterTable('books', (table) => void table.dropColumn('code')),
    },
  };
  const migrationSource = {
    getMigrations: async () => Object.keys(steps),
    getMigrationName: (name: string) => name,
    getMigration: async (name: string) => steps[name],
  };
  const [first, second] = ['r1', 'r3'].map((replica) => {
    const db = knex({ client: 'pg', connection: pinnedTo(replica), migrations: { migrationSource } });
    onTestFinished(() => db.destroy());
    return db;
  });
  // Its lock is a row in a table that must be there first.
  await first.migrate.currentVersion();
  await Promise.all([first.migrate.latest(), second.migrate.latest()]);
  expect(await second('knex_migrations').orderBy('name').pluck('name')).toEqual(Object.keys(steps));
  await second.migrate.down();
  await first.transaction((tx) => tx('books').insert({ title: 'second' }));
  expect(await second('books').orderBy('id').pluck('title')).toEqual(['first', 'second']);
  expect(await first.schema.hasColumn('books', 'code')).toBe(false);
  await cluster.expectConverged();
});
