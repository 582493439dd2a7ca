import { DataSource, EntitySchema } from 'typeorm';
import { CONNECTIONS, inEveryClient, type Orm } from './orm.js';

interface Named {
  id: number;
  name: string;
}

interface ParentRow extends Named {
  size: number;
  children: ChildRow[];
}

interface ChildRow {
  id: number;
  parent: ParentRow;
}

const id = { type: 'int', primary: true, generated: true } as const;
const name = { type: 'text', unique: true } as const;

const Counter = new EntitySchema<Named & { value: number }>({
  name: 'typeorm_counter',
  columns: { id, name, value: { type: 'int' } },
});
const Tag = new EntitySchema<Named>({ name: 'typeorm_tag', columns: { id, name } });
const Parent = new EntitySchema<ParentRow>({
  name: 'typeorm_parent',
  columns: { id, name, size: { type: 'int' } },
  relations: {
    children: { type: 'one-to-many', target: 'typeorm_child', inverseSide: 'parent', cascade: true },
  },
});
const Child = new EntitySchema<ChildRow>({
  name: 'typeorm_child',
  columns: { id },
  relations: {
    parent: {
      type: 'many-to-one',
      target: 'typeorm_parent',
      joinColumn: { name: 'parent_id' },
      nullable: false,
      onDelete: 'CASCADE',
    },
  },
});

export function typeorm(url: string): Orm {
  const entities = [Counter, Tag, Parent, Child];
  const db = new DataSource({ type: 'postgres', url, poolSize: CONNECTIONS, entities });
  const { manager } = db;

  return {
    async migrate() {
      await db.initialize();
      await db.synchronize();
      for (const name of ['added', 'locked']) await manager.insert(Counter, { name, value: 0 });
      await manager.insert(Parent, { name: 'shared', size: 0 });
    },

    count: () =>
      inEveryClient(async () => {
        await db.transaction((tx) => tx.increment(Counter, { name: 'added' }, 'value', 1));
        return db.transaction(async (tx) => {
          const lock = { mode: 'pessimistic_write' } as const;
          const counter = await tx.findOneOrFail(Counter, { where: { name: 'locked' }, lock });
          counter.value += 1;
          await tx.save(Counter, counter);
          return counter.value;
        });
      }),

    // TypeORM has no call for this. The idiom needs the second statement to see what the first waited for.
    getOrCreate: () =>
      inEveryClient((_, round) =>
        db.transaction(async (tx) => {
          const name = `tag ${round}`;
          const { raw } = await tx
            .createQueryBuilder()
            .insert()
            .into(Tag)
            .values({ name })
            .orIgnore()
            .execute();
          const { id } = await tx.findOneByOrFail(Tag, { name });
          return { name, id, created: raw.length > 0 };
        }),
      ),

    async addFamilies() {
      await inEveryClient(async (client, round) => {
        const { id } = await db.transaction(async (tx) => {
          const parent = await tx.save(Parent, { name: `${client}.${round}`, size: 2, children: [{}, {}] });
          const shared = await tx.findOneByOrFail(Parent, { name: 'shared' });
          await tx.save(Child, { parent: shared });
          await tx.increment(Parent, { id: shared.id }, 'size', 1);
          return parent;
        });
        if (round % 2 === 1) await manager.delete(Parent, id);
      });
    },

    async close() {
      if (db.isInitialized) await db.destroy();
    },
  };
}
