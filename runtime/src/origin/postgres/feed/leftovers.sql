-- The feeds of the table $1: those of its own triggers, with the functions' text, and its publications.
SELECT DISTINCT proname::text, prosrc FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid
WHERE tgrelid = to_regclass($1) AND tgname = proname || '_all' AND proname ~ '^larder_v1_[0-9a-f]{12}$'
UNION
SELECT pubname::text, obj_description(pg_publication.oid, 'pg_publication') FROM pg_publication JOIN pg_publication_rel ON prpubid = pg_publication.oid
WHERE prrelid = to_regclass($1) AND pubname ~ '^larder_v1_[0-9a-f]{12}$'
    AND NOT EXISTS (SELECT FROM pg_inherits JOIN pg_publication_rel parent ON parent.prrelid = inhparent
        WHERE inhrelid = to_regclass($1) AND parent.prpubid = pg_publication.oid)
