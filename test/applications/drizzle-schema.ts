// What `drizzle-kit push` is given.
import { sql } from 'drizzle-orm';
import {
  check,
  index,
  integer,
  pgEnum,
  pgSequence,
  pgTable,
  pgView,
  serial,
  text,
  timestamp,
} from 'drizzle-orm/pg-core';

export const genre = pgEnum('genre', ['novel', 'essay']);
export const tickets = pgSequence('tickets', { startWith: 100, increment: 5 });

export const authors = pgTable('authors', {
  id: serial().primaryKey(),
  name: text().notNull().unique(),
  joined: timestamp({ withTimezone: true }).defaultNow(),
});

export const books = pgTable(
  'books',
  {
    id: integer().primaryKey().generatedAlwaysAsIdentity(),
    author: integer().references(() => authors.id, { onDelete: 'cascade' }),
    kind: genre().default('novel'),
    pages: integer(),
  },
  (table) => [index('books_by_author').on(table.author), check('has_pages', sql`${table.pages} > 0`)],
);

export const names = pgView('names').as((query) => query.select({ name: authors.name }).from(authors));
