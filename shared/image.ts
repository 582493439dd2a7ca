/** A row as PostgreSQL prints a record, such as `(1,"a b",)`, under `IMAGE_SETTINGS`. */
export type Image = string;

/** A row's values as text, in the order of its columns. */
export type Fields = readonly (string | null)[];

/** Every setting that changes how a value prints. Images are written and read under these alone. */
export const IMAGE_SETTINGS: Readonly<Record<string, string>> = {
  DateStyle: 'ISO, MDY',
  IntervalStyle: 'postgres',
  TimeZone: 'UTC',
  extra_float_digits: '1',
  bytea_output: 'hex',
  lc_monetary: 'C',
  search_path: 'pg_catalog, pg_temp',
  quote_all_identifiers: 'off',
};

const QUOTE = 0x22;
const BACKSLASH = 0x5c;

/** Splits an image into its first `count` fields. The image of a row without columns yields one null. */
export function parseImage(image: Image, count = Number.POSITIVE_INFINITY): Fields {
  const fields: (string | null)[] = [];
  const end = image.length - 1;
  for (let at = 1; at <= end && fields.length < count; at += 1) {
    if (image.charCodeAt(at) !== QUOTE) {
      const comma = image.indexOf(',', at);
      const stop = comma < 0 ? end : comma;
      fields.push(stop === at ? null : image.slice(at, stop));
      at = stop;
      continue;
    }
    // PostgreSQL doubles each quote and backslash inside quotes, and escapes nothing else.
    let value = '';
    let from = at + 1;
    for (at = from; at < end; at += 1) {
      const code = image.charCodeAt(at);
      if (code !== QUOTE && code !== BACKSLASH) continue;
      if (code === QUOTE && image.charCodeAt(at + 1) !== QUOTE) break;
      value += image.slice(from, at);
      at += 1;
      from = at;
    }
    fields.push(value + image.slice(from, at));
    at += 1;
  }
  return fields;
}

/** The inverse of `parseImage`, quoting as PostgreSQL does. */
export function formatImage(fields: Fields): Image {
  const printed = fields.map((field) => {
    if (field === null) return '';
    return field === '' || /["\\(), \t\n\r\v\f]/.test(field) ? `"${field.replace(/["\\]/g, '$&$&')}"` : field;
  });
  return `(${printed.join(',')})`;
}
