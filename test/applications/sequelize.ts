import { DataTypes, type Model, Sequelize } from 'sequelize';
import { CONNECTIONS, inEveryClient, type Orm } from './orm.js';

type Row = Model & { id: number; value: number };

export function sequelize(url: string): Orm {
  const db = new Sequelize(url, {
    logging: false,
    pool: { max: CONNECTIONS },
    retry: { max: 0 },
    define: { freezeTableName: true, underscored: true },
  });
  const name = () => ({ type: DataTypes.TEXT, allowNull: false, unique: true });
  const Counter = db.define<Row>('sequelize_counter', { name: name(), value: DataTypes.INTEGER });
  const Tag = db.define<Row>('sequelize_tag', { name: name() });
  const Parent = db.define<Row>('sequelize_parent', { name: name(), size: DataTypes.INTEGER });
  const Child = db.define<Row>('sequelize_child', {});
  const foreignKey = { name: 'parent_id', allowNull: false };
  const children = Parent.hasMany(Child, { as: 'children', foreignKey, onDelete: 'CASCADE' });

  return {
    async migrate() {
      await db.sync();
      await Counter.bulkCreate(['added', 'locked'].map((name) => ({ name, value: 0 })));
      await Parent.create({ name: 'shared', size: 0 });
    },

    count: () =>
      inEveryClient(async () => {
        await db.transaction((transaction) =>
          Counter.increment('value', { where: { name: 'added' }, transaction }),
        );
        return db.transaction(async (transaction) => {
          const where = { name: 'locked' };
          const counter = await Counter.findOne({ where, lock: true, rejectOnEmpty: true, transaction });
          await counter.update({ value: counter.value + 1 }, { transaction });
          return counter.value;
        });
      }),

    getOrCreate: () =>
      inEveryClient(async (_, round) => {
        const name = `tag ${round}`;
        const [{ id }, created] = await Tag.findOrCreate({ where: { name } });
        return { name, id, created };
      }),

    async addFamilies() {
      await inEveryClient(async (client, round) => {
        const parent = await db.transaction(async (transaction) => {
          const family = { name: `${client}.${round}`, size: 2, children: [{}, {}] };
          const parent = await Parent.create(family, { include: [children], transaction });
          const shared = await Parent.findOne({
            where: { name: 'shared' },
            rejectOnEmpty: true,
            transaction,
          });
          await Child.create({ parent_id: shared.id }, { transaction });
          await shared.increment('size', { transaction });
          return parent;
        });
        if (round % 2 === 1) await parent.destroy();
      });
    },

    close: () => db.close(),
  };
}
