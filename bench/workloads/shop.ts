// The database's part of a TPC-W-style shop. It keeps TPC-W's shares of updates, but is not that benchmark.
import { AUTHORS, CUSTOMERS_PER_SCALE, ITEMS, SHOP, SUBJECTS } from './shop-data.js';
import { type PgbenchWorkload, type Script, sum } from './workload.js';

const CHOICES = String.raw`\set customer random(1, ${CUSTOMERS_PER_SCALE} * :scale)
\set item random(1, ${ITEMS})
\set author random(1, ${AUTHORS})
\set subject random(0, ${SUBJECTS - 1})`;

/** Each page with its percentage among the reads, or among the updates. */
type Pages = Readonly<Record<string, readonly [percent: number, sql: string]>>;

const READS: Pages = {
  home: [
    25,
    `SELECT name FROM shop_customer WHERE id = :customer;
    SELECT r.id, r.title FROM shop_item i JOIN shop_item r ON r.id = i.related WHERE i.id = :item;`,
  ],
  detail: [30, 'SELECT * FROM shop_item i JOIN shop_author a ON a.id = i.author WHERE i.id = :item;'],
  search: [
    20,
    `SELECT i.id, title, name FROM shop_item i JOIN shop_author a ON a.id = i.author
      WHERE a.id = :author ORDER BY title;`,
  ],
  newProducts: [
    10,
    `SELECT i.id, title, name FROM shop_item i JOIN shop_author a ON a.id = i.author
      WHERE subject = :subject ORDER BY published DESC LIMIT 50;`,
  ],
  bestSellers: [
    10,
    String.raw`\set last :customer + 200
    SELECT i.id, title, sum(quantity) FROM shop_line JOIN shop_item i ON i.id = item
      WHERE customer BETWEEN :customer AND :last GROUP BY i.id ORDER BY 3 DESC LIMIT 50;`,
  ],
  lastOrder: [
    5,
    String.raw`SELECT number FROM shop_order WHERE customer = :customer ORDER BY number DESC LIMIT 1 \gset
    SELECT title, quantity, l.price FROM shop_line l JOIN shop_item i ON i.id = item
      WHERE customer = :customer AND number = :number;`,
  ],
};

const ADD_TO_CART = `INSERT INTO shop_cart VALUES (:customer, :item, 1)
  ON CONFLICT (customer, item) DO UPDATE SET quantity = shop_cart.quantity + 1;`;

const UPDATES: Pages = {
  cart: [
    45,
    `${ADD_TO_CART}
    UPDATE shop_customer SET visits = visits + 1 WHERE id = :customer;
    SELECT title, price, quantity FROM shop_cart JOIN shop_item ON id = item WHERE customer = :customer;`,
  ],
  buy: [
    30,
    String.raw`SELECT orders + 1 AS number FROM shop_customer WHERE id = :customer \gset
    ${ADD_TO_CART}
    SELECT item, quantity FROM shop_cart WHERE customer = :customer ORDER BY item LIMIT 1 \gset
    SELECT price FROM shop_item WHERE id = :item \gset
    \set total :price * :quantity
    INSERT INTO shop_order VALUES (:customer, :number, :total);
    INSERT INTO shop_line VALUES (:customer, :number, :item, :quantity, :price);
    UPDATE shop_item SET stock = stock - :quantity WHERE id = :item;
    DELETE FROM shop_cart WHERE customer = :customer AND item = :item;
    UPDATE shop_customer SET orders = :number, spent = spent + :total, visits = visits + 1
      WHERE id = :customer;`,
  ],
  registration: [
    24,
    `SELECT name, address FROM shop_customer WHERE id = :customer;
    UPDATE shop_customer SET address = md5(address), visits = visits + 1 WHERE id = :customer;`,
  ],
  administration: [
    1,
    String.raw`\set price random(500, 5499)
    SELECT title, price FROM shop_item WHERE id = :item;
    UPDATE shop_item SET price = :price, revisions = revisions + 1 WHERE id = :item;`,
  ],
};

/** `begin` opens every transaction, and so may name a level. */
export function shopMix(name: string, updatePercent: number, begin = 'BEGIN'): PgbenchWorkload {
  const scriptsOf = (pages: Pages, share: number, writes: boolean): Script[] =>
    Object.values(pages).map(([percent, sql]) => ({
      weight: percent * share,
      writes,
      text: `${CHOICES}\n${begin};\n${sql}\nCOMMIT;`,
    }));
  const ordered = sum('total', 'shop_order');
  return {
    name,
    driver: 'pgbench',
    dataset: SHOP,
    scripts: [...scriptsOf(READS, 100 - updatePercent, false), ...scriptsOf(UPDATES, updatePercent, true)],
    invariants: {
      'what left the stock was ordered': `${sum('stock', 'shop_item')} + ${sum('quantity', 'shop_line')}`,
      'orders match their lines': `${ordered} - ${sum('quantity * price', 'shop_line')}`,
      'customers paid for their orders': `${ordered} - ${sum('spent', 'shop_customer')}`,
    },
    tally: `${sum('visits', 'shop_customer')} + ${sum('revisions', 'shop_item')}`,
  };
}

export const BROWSING = shopMix('browsing', 5);
export const SHOPPING = shopMix('shopping', 20);
export const ORDERING = shopMix('ordering', 50);
export const SHOPPING_UNDER_GSI = shopMix('shopping', 20, 'BEGIN ISOLATION LEVEL REPEATABLE READ');
