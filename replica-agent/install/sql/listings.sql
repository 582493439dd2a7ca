-- Keeps our objects out of PostgreSQL's views, and out of what event triggers are told. The catalogs themselves are
-- tables, which nothing can overlay: see analysis/statements/own-objects.ts.

SELECT pg_onecopy.overlay_view('pg_tables', $$schemaname IS DISTINCT FROM 'pg_onecopy'$$, jsonb_build_object('hastriggers', $$
  hastriggers AND EXISTS (SELECT FROM pg_trigger t, pg_class c, pg_namespace n
    WHERE tgrelid = c.oid AND relnamespace = n.oid AND nspname = schemaname AND relname = tablename AND NOT tgname ^@ '0_onecopy_')$$));

-- Those that are not named here are made from these, or list no kind of object that we have.
SELECT pg_onecopy.overlay_view(view, format($$%I <> 'pg_onecopy'$$, schema_column) || also)
FROM (VALUES
    ('pg_catalog', 'schemaname', '', '{pg_views, pg_sequences, pg_stats, pg_stat_all_tables, pg_stat_xact_all_tables,
      pg_statio_all_tables, pg_stat_all_indexes, pg_statio_all_indexes, pg_statio_all_sequences}'::text[]),
    ('pg_catalog', 'schemaname', $$ AND schemaname <> 'pg_catalog'$$, '{pg_stat_user_functions, pg_stat_xact_user_functions}'),
    ('pg_catalog', 'schemaname', $$ AND NOT indexname ^@ 'onecopy_build_'$$, '{pg_indexes}'),
    ('information_schema', 'schema_name', '', '{schemata}'),
    ('information_schema', 'table_schema', '', '{tables, views, columns, table_constraints, key_column_usage, constraint_column_usage,
      constraint_table_usage, table_privileges, column_privileges, column_udt_usage, column_domain_usage, view_routine_usage}'),
    ('information_schema', 'view_schema', '', '{view_table_usage, view_column_usage}'),
    ('information_schema', 'constraint_schema', '', '{check_constraints}'),
    ('information_schema', 'sequence_schema', '', '{sequences}'),
    ('information_schema', 'object_schema', '', '{usage_privileges, element_types}'),
    ('information_schema', 'udt_schema', '', '{udt_privileges, attributes}'),
    ('information_schema', 'user_defined_type_schema', '', '{user_defined_types}'),
    ('information_schema', 'specific_schema', $$ AND NOT (specific_schema = 'pg_catalog' AND specific_name ^@ 'onecopy_')$$,
      '{routines, parameters, routine_privileges, routine_routine_usage, routine_table_usage, routine_column_usage, routine_sequence_usage}')
  ) AS groups (schema, schema_column, also, names),
  LATERAL (SELECT format('%I.%I', schema, name)::regclass FROM unnest(names) AS name) AS listings (view);

SELECT pg_onecopy.overlay_function('pg_event_trigger_dropped_objects', $$
  SELECT * FROM pg_catalog.onecopy_pg_event_trigger_dropped_objects()
  WHERE NOT (object_type OPERATOR(pg_catalog.=) 'trigger' AND pg_catalog.starts_with(address_names[3], '0_onecopy_'))$$);
