import type { Chooser } from './chooser.js';
import { quoted } from './values.js';

// Ids are always given, since those that a server chooses differ.

export const LARGE_OBJECTS = `SELECT oid, lomowner::regrole, lomacl, md5(lo_get(oid)), obj_description(oid, 'pg_largeobject')
  FROM pg_largeobject_metadata`;

const WRITE_MODE = 0x20000;

const anyId = (choose: Chooser) => 1 + choose.below(5);
/** Often at the edge of a page. */
const place = (choose: Chooser) => choose.below(4) * 2048 + choose.among([0, 0, 1, 2047, choose.below(2048)]);
const bytes = (choose: Chooser) =>
  `decode(repeat('${choose.of('00', 'ff', '5c22')}', ${place(choose)}), 'hex')`;

function change(choose: Chooser): string {
  const id = anyId(choose);
  const writer = `FROM lo_open(${id}, ${WRITE_MODE}) AS writer`;
  return choose.of(
    `lo_create(${id})`,
    `lo_from_bytea(${id}, ${bytes(choose)})`,
    `lo_put(${id}, ${place(choose)}, ${bytes(choose)})`,
    `lo_lseek(writer, ${place(choose)}, ${choose.of('0', '2')}), lowrite(writer, ${bytes(choose)}), lo_close(writer) ${writer}`,
    `lo_truncate(writer, ${place(choose)}), md5(loread(writer, 9000)), lo_close(writer) ${writer}`,
    `lo_unlink(${id})`,
  );
}

function use(choose: Chooser): string {
  const object = `LARGE OBJECT ${anyId(choose)}`;
  if (choose.chance(20)) {
    return choose.of(
      `ALTER ${object} OWNER TO ${choose.role()}`,
      `GRANT ${choose.of('SELECT', 'UPDATE', 'ALL')} ON ${object} TO ${choose.of('PUBLIC', choose.role())}`,
      `REVOKE ALL ON ${object} FROM ${choose.role()}`,
      `COMMENT ON ${object} IS ${quoted(choose.name())}`,
    );
  }
  return choose.of(
    `SELECT ${change(choose)}`,
    `SELECT ${change(choose)}`,
    `SELECT app.attempt(${quoted(`SELECT ${change(choose)}`)})`,
    `DO $do$ BEGIN PERFORM ${change(choose)}; BEGIN PERFORM ${change(choose)}; RAISE 'undone'; EXCEPTION WHEN OTHERS THEN END; END $do$`,
    `SELECT md5(lo_get(${anyId(choose)}${choose.maybe(50, `, ${place(choose)}, 3000`)}))`,
  );
}

export function useLargeObjects(choose: Chooser): string[] {
  const fill = `SELECT lo_create(id) FROM generate_series(1, 4) id WHERE id NOT IN (SELECT oid FROM pg_largeobject_metadata)`;
  return [...(choose.chance(30) ? [fill] : []), ...choose.times(3, () => use(choose))];
}
