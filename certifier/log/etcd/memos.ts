import { hash } from 'node:crypto';
import { DamagedLog, type LogBatch, type Memo } from '../store.js';
import type { Group, Head, HeadWriter } from './head.js';
import { type Change, END, type Keyspace, MAX_OPERATIONS, ordinal, type Pair } from './keyspace.js';

/** A pack and the keys of its names come and go in one transaction. */
const PACK_MEMOS = 100;

/** Of a fixed length, whatever a client has chosen for a name. */
const nameKey = (name: string): string =>
  `name/${hash('sha256', JSON.stringify(name), 'base64url').slice(0, 27)}`;
const packKey = (register: number, lastSerial: number): string => `memo/${register}/${ordinal(lastSerial)}`;
const json = (value: unknown): Buffer => Buffer.from(JSON.stringify(value));

function parse<Value>({ value }: Pair): Value {
  try {
    return JSON.parse(String(value));
  } catch {
    throw new DamagedLog('a recorded verdict is unreadable');
  }
}

function dropPack(pack: Pair): Group {
  const names = new Set(parse<Memo[]>(pack).map(([, , name]) => nameKey(name)));
  return [pack.key, ...names].map((from) => ({ drop: { from } }));
}

/** Each memo has a key by which its name finds it, and is in a pack that keeps its register's order. */
export class Memos {
  readonly #keys: Keyspace;
  readonly #writer: HeadWriter;

  constructor(keys: Keyspace, writer: HeadWriter) {
    this.#keys = keys;
    this.#writer = writer;
  }

  /** What a batch is to write, and what the head is then to say. */
  changes({ memos, forget = [] }: LogBatch): { groups: Group[]; memos: Head['memos'] } {
    const ranges = { ...this.#writer.head.memos };
    const groups: Group[] = [];
    for (const register of new Set(memos.map(([each]) => each))) {
      const own = memos.filter(([each]) => each === register);
      for (let at = 0; at < own.length; at += PACK_MEMOS) {
        const pack = own.slice(at, at + PACK_MEMOS);
        const [first = 0, last = 0] = [pack[0]?.[1], pack.at(-1)?.[1]];
        const names = new Map(
          pack.map(([, serial, name, value]) => [nameKey(name), json([register, serial, value])]),
        );
        groups.push(
          [...names, [packKey(register, last), json(pack)] as const].map(([put, value]) => ({ put, value })),
        );
        ranges[register] = [ranges[register]?.[0] ?? first - 1, last];
      }
    }
    for (const [register, upTo] of forget) ranges[register] = [upTo, ranges[register]?.[1] ?? upTo];
    return { groups, memos: ranges };
  }

  /** One that is forgotten is found until it is swept, so that its name cannot be taken while a deletion is due. */
  async recall(names: readonly string[]): Promise<Memo[]> {
    const memos: Memo[] = [];
    for (let at = 0; at < names.length; at += MAX_OPERATIONS) {
      const some = names.slice(at, at + MAX_OPERATIONS);
      const found = await this.#keys.read(...some.map((name) => ({ from: nameKey(name) })));
      for (const [place, [pair]] of found.entries()) {
        const [register = 0, serial = Number.POSITIVE_INFINITY, value = ''] = pair
          ? parse<[number, number, string]>(pair)
          : [];
        if (serial <= this.lastSerial(register)) memos.push([register, serial, some[place] as string, value]);
      }
    }
    return memos;
  }

  async oldest(register: number, limit: number, afterSerial: number): Promise<Memo[]> {
    const [forgotten = 0, last = 0] = this.#writer.head.memos[register] ?? [];
    const after = Math.max(forgotten, afterSerial);
    const to = packKey(register, Math.min(last, after + limit + PACK_MEMOS) + 1);
    const packs = after < last ? await this.#keys.list({ from: packKey(register, after + 1), to }) : [];
    const memos = packs.flatMap((pack) => parse<Memo[]>(pack));
    return memos.filter(([, serial]) => serial > after).slice(0, limit);
  }

  lastSerial(register: number): number {
    return this.#writer.head.memos[register]?.[1] ?? 0;
  }

  /** Those of a batch that its leader did not finish. Their serials are about to be used again. */
  async dropStaged(registers: readonly number[]): Promise<void> {
    const spans = registers.map((each) => ({
      from: packKey(each, this.lastSerial(each) + 1),
      to: `memo/${each}/${END}`,
    }));
    const packs = (await this.#keys.read(...spans)).flat();
    if (packs.length > 0) await this.#writer.write(packs.map(dropPack));
  }

  /** Deletes what has been forgotten, one transaction at a time so that commits get their turn. */
  async sweep(): Promise<void> {
    for (const [register, [forgotten]] of Object.entries(this.#writer.head.memos)) {
      const span = {
        from: `memo/${register}/`,
        to: packKey(Number(register), forgotten + 1),
        limit: PACK_MEMOS / 2,
      };
      for (let packs = await this.#keys.list(span); packs.length > 0; packs = await this.#keys.list(span)) {
        const changes: Change[] = [];
        for (const group of packs.map(dropPack))
          if (changes.length + group.length < MAX_OPERATIONS) changes.push(...group);
        await this.#writer.write([changes]);
      }
    }
  }
}
