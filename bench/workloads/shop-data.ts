import { sqlDataset } from './workload.js';

export const ITEMS = 10_000;
export const SUBJECTS = 24;
export const AUTHORS = ITEMS / 4;
export const CUSTOMERS_PER_SCALE = 2880;

/** A bookshop after TPC-W's, in which every customer has one order and a cart. Prices are in cents. */
export const SHOP = sqlDataset(
  ['author', 'item', 'customer', 'cart', 'order', 'line'].map((name) => `shop_${name}`),
  (scale) => [
    'CREATE TABLE shop_author (id int PRIMARY KEY, name text NOT NULL, biography text NOT NULL)',
    `CREATE TABLE shop_item (id int PRIMARY KEY, author int NOT NULL, subject int NOT NULL,
      published date NOT NULL, title text NOT NULL, description text NOT NULL, related int NOT NULL,
      price int NOT NULL, stock int NOT NULL, revisions int NOT NULL DEFAULT 0)`,
    `CREATE TABLE shop_customer (id int PRIMARY KEY, name text NOT NULL, address text NOT NULL,
      orders int NOT NULL, spent bigint NOT NULL DEFAULT 0, visits int NOT NULL DEFAULT 0)`,
    'CREATE TABLE shop_cart (customer int, item int, quantity int NOT NULL, PRIMARY KEY (customer, item))',
    'CREATE TABLE shop_order (customer int, number int, total int NOT NULL, PRIMARY KEY (customer, number))',
    `CREATE TABLE shop_line (customer int, number int, item int, quantity int NOT NULL, price int NOT NULL,
      PRIMARY KEY (customer, number, item))`,
    `INSERT INTO shop_author SELECT n, 'author ' || n, repeat(md5(n::text), 4)
      FROM generate_series(1, ${AUTHORS}) n`,
    `INSERT INTO shop_item SELECT n, 1 + n % ${AUTHORS}, n % ${SUBJECTS}, date '2000-01-01' + n * 37 % 9000,
      'title ' || n, repeat(md5(n::text), 4), 1 + n * 31 % ${ITEMS}, 500 + n % 5000, 1000000
      FROM generate_series(1, ${ITEMS}) n`,
    `INSERT INTO shop_customer SELECT n, 'customer ' || n, md5(n::text), 1
      FROM generate_series(1, ${scale * CUSTOMERS_PER_SCALE}) n`,
    `INSERT INTO shop_line SELECT id, 1, 1 + id * 17 % ${ITEMS}, 1, 1000 FROM shop_customer`,
    'INSERT INTO shop_order SELECT id, 1, 1000 FROM shop_customer',
    // The planner would scan an empty table, and PostgreSQL's SERIALIZABLE would then abort most updates.
    `INSERT INTO shop_cart SELECT id, 1 + id * 29 % ${ITEMS}, 1 FROM shop_customer`,
    'CREATE INDEX ON shop_item (subject, published)',
    'CREATE INDEX ON shop_item (author)',
  ],
);
