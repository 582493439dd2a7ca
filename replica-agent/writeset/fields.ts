import { type Fields, type Image, parseImage } from '../../shared/image.js';

/** The text of some of a row's values, as one string. A value is never printed with a zero byte. */
export function joinFields(fields: Fields, columns: readonly number[]): string {
  let joined = '';
  for (const column of columns) joined += `${fields[column] ?? '\0'}\0`;
  return joined;
}

/** A function from an image to `joinFields` of it, which parses no further than it must. */
export function keyReader(columns: readonly number[]): (image: Image) => string {
  const count = Math.max(...columns) + 1;
  return (image) => joinFields(parseImage(image, count), columns);
}

/** Images as the text of a PostgreSQL array. */
export function arrayLiteral(images: readonly Image[]): string {
  if (images.length === 0) return '{}';
  const escaped = images.join('\0').replaceAll('\\', '\\\\').replaceAll('"', '\\"');
  return `{"${escaped.replaceAll('\0', '","')}"}`;
}
