/** An advisory lock's key as pg_locks has it: classid, objid, and 1 for a bigint or 2 for two integers. */
export function keyOf(values: readonly string[]): string {
  const [first = 0n, second] = values.map((value) => BigInt(value.trim()));
  const parts = second === undefined ? [first >> 32n, first] : [first, second];
  return `${parts.map((part) => BigInt.asUintN(32, part)).join(' ')} ${values.length}`;
}

/** The arguments that name this key in a call to an advisory lock function. */
export function argumentsOf(key: string): string {
  const [high = 0n, low = 0n, form] = key.split(' ').map(BigInt);
  if (form === 1n) return `'${BigInt.asIntN(64, (high << 32n) | low)}'::pg_catalog.int8`;
  return [high, low].map((part) => `'${BigInt.asIntN(32, part)}'::pg_catalog.int4`).join(', ');
}
