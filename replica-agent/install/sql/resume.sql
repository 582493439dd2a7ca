-- Run whenever an agent takes a database on, whether or not its code was up to date.

-- The copies of procedures that a crash has left.
DELETE FROM pg_proc WHERE pronamespace = 'pg_onecopy'::regnamespace AND proname ~ '^call_\d+_\d+$';

-- A database that is adopted keeps its sequences to itself until another replica wants values.
SELECT pg_onecopy.review_sequences(), pg_onecopy.protect(ARRAY(SELECT oid FROM pg_onecopy.replicated()), '', true);
SELECT pg_onecopy.learn_facts();
