/** The table `log`, and a plpgsql trigger that copies into it each row that is written to `table`. */
export function audit(table: string, log: string): string[] {
  return [
    `CREATE TABLE ${log} (id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, operation text NOT NULL,
      image jsonb NOT NULL, written_at timestamptz NOT NULL DEFAULT now())`,
    `CREATE FUNCTION write_${log}() RETURNS trigger LANGUAGE plpgsql AS $$
      BEGIN
        INSERT INTO ${log} (operation, image) VALUES (TG_OP, to_jsonb(NEW));
        RETURN NULL;
      END $$`,
    `CREATE TRIGGER audit AFTER INSERT OR UPDATE ON ${table} FOR EACH ROW EXECUTE FUNCTION write_${log}()`,
  ];
}
