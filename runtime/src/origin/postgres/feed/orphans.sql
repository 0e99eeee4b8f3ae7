-- The feeds whose tables have been dropped, beside the table that was named $1. With each, whether it is of triggers, and that schema.
WITH place AS (
    SELECT oid, quote_ident(nspname) AS schema FROM pg_namespace
    WHERE nspname = CASE WHEN strpos($1, '.') > 0 THEN split_part($1, '.', 1) ELSE current_schema() END
)
SELECT proname::text, true, schema FROM pg_proc JOIN place ON place.oid = pronamespace
WHERE proname ~ '^larder_v1_[0-9a-f]{12}$' AND NOT EXISTS (SELECT FROM pg_trigger WHERE tgfoid = pg_proc.oid)
UNION ALL
SELECT pubname::text, false, schema FROM pg_publication, place
WHERE pubname ~ '^larder_v1_[0-9a-f]{12}$' AND NOT EXISTS (SELECT FROM pg_publication_rel WHERE prpubid = pg_publication.oid)
