import { type Fields, type Image, parseImage } from '../../shared/image.js';

/** The text of some of a row's values, as one string. A value is never printed with a zero byte. */
export function joinFields(fields: Fields, columns: readonly number[]): string {
  let joined = '';
  for (const column of columns) joined += `${fields[column] ?? '\0'}\0`;
  return joined;
}

/** A function from an image to a text that stands for these columns' values. It parses no further than it must. */
export function keyReader(columns: readonly number[]): (image: Image) => string {
  const count = Math.max(...columns) + 1;
  const read = (image: Image): string => joinFields(parseImage(image, count), columns);
  if (columns.length !== 1 || count !== 1) return read;
  // The usual key is the first column. Unless it is quoted, it ends at the first comma.
  return (image) => {
    const comma = image.indexOf(',');
    return comma < 0 || image[1] === '"' ? read(image) : image.slice(1, comma);
  };
}

/** Images as the text of a PostgreSQL array. */
export function arrayLiteral(images: readonly Image[]): string {
  if (images.length === 0) return '{}';
  return `{"${images.map(escaped).join('","')}"}`;
}

function escaped(image: Image): string {
  const doubled = image.includes('\\') ? image.replaceAll('\\', '\\\\') : image;
  // Piecing a short one together is several times as fast. A long one may have millions of quotes.
  if (doubled.length > 1000) return doubled.replaceAll('"', '\\"');
  let text = '';
  let from = 0;
  for (let quote = doubled.indexOf('"'); quote >= 0; quote = doubled.indexOf('"', quote + 1)) {
    text += `${doubled.slice(from, quote)}\\`;
    from = quote;
  }
  return text + doubled.slice(from);
}
