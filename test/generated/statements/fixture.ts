import type { Catalog } from '../catalog.js';
import { SCHEMAS } from './chooser.js';

const trigger = (name: string, body: string) =>
  `CREATE FUNCTION app.${name}() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ${body} END $$`;
const note = (id: string) =>
  `INSERT INTO app.journal (what, id) SELECT TG_OP || ' ' || TG_TABLE_NAME, ${id};`;
const ID = 'coalesce(NEW.id, OLD.id)';

/** What every round starts from: schemas, roles, and the functions that generated statements call. */
export const FIXTURE: readonly string[] = [
  'CREATE ROLE alice',
  'CREATE ROLE "Bob ""B"""',
  `CREATE SCHEMA ${SCHEMAS[0]}`,
  `CREATE SCHEMA ${SCHEMAS[1]}`,
  `GRANT ALL ON SCHEMA ${SCHEMAS.join(', ')} TO alice, "Bob ""B"""`,
  `ALTER DEFAULT PRIVILEGES IN SCHEMA ${SCHEMAS.join(', ')} GRANT ALL ON TABLES TO PUBLIC`,
  `ALTER DEFAULT PRIVILEGES IN SCHEMA ${SCHEMAS.join(', ')} GRANT ALL ON SEQUENCES TO PUBLIC`,
  'CREATE TABLE app.journal (what text, id bigint, "~position" bigserial)',
  'CREATE FUNCTION app.fold(text) RETURNS text IMMUTABLE LANGUAGE sql RETURN lower(btrim($1))',
  "CREATE FUNCTION app.allowed(text) RETURNS bool IMMUTABLE LANGUAGE plpgsql AS $$ BEGIN RETURN $1 <> '42'; END $$",
  "CREATE FUNCTION app.salted(text) RETURNS text IMMUTABLE LANGUAGE sql AS $$ SELECT md5($1 || current_setting('app.tenant')) $$",
  'CREATE FUNCTION app.run(text) RETURNS bigint LANGUAGE plpgsql AS $$ DECLARE n bigint; BEGIN EXECUTE $1; GET DIAGNOSTICS n = ROW_COUNT; RETURN n; END $$',
  'CREATE FUNCTION app.attempt(text) RETURNS bool LANGUAGE plpgsql AS $$ BEGIN EXECUTE $1; RETURN true; EXCEPTION WHEN OTHERS THEN RETURN false; END $$',
  trigger('note_row', `${note(ID)} RETURN NULL;`),
  trigger('note_statement', `${note('NULL')} RETURN NULL;`),
  trigger('note_changed', `${note('id FROM changed')} RETURN NULL;`),
  trigger('defer_again', `SET CONSTRAINTS ALL DEFERRED; ${note(ID)} RETURN NULL;`),
  trigger('negate', 'NEW.id := -NEW.id; RETURN NEW;'),
  trigger('reject_some', `IF ${ID} % 23 = 0 THEN RAISE 'rejected'; END IF; RETURN NULL;`),
  trigger(
    'skip_some',
    `IF ${ID} % 6 = 0 THEN RETURN NULL; ELSIF TG_OP = 'DELETE' THEN RETURN OLD; END IF; RETURN NEW;`,
  ),
];

/** Checks, policies and indexes read this setting, so every session has it. An applier has not. */
export const SESSION_START = "SET app.tenant = '1'";

export function teardown({ publications, roles }: Catalog): string[] {
  return [
    ...publications.map((name) => `DROP PUBLICATION ${name}`),
    `DROP SCHEMA ${SCHEMAS.join(', ')} CASCADE`,
    `DROP OWNED BY ${roles.join(', ')}`,
    `DROP ROLE ${roles.join(', ')}`,
  ];
}
