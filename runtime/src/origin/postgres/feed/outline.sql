-- Describes the table $1 and its feed $2, as `outline.rs` reads it. It takes no lock on the table.
-- A catalog row's `xmin` changes whenever the row does.
WITH RECURSIVE publication AS (
    SELECT oid, xmin, pubinsert AND pubupdate AND pubdelete AND pubtruncate AS is_whole FROM pg_publication WHERE pubname = $2
), published AS (
    SELECT prrelid, pg_publication_rel.xmin FROM pg_publication_rel JOIN publication ON prpubid = publication.oid
), family (member, is_published) AS (
    SELECT to_regclass($1)::oid, to_regclass($1)::oid IN (SELECT prrelid FROM published)
    UNION
    SELECT inhrelid, inhrelid IN (SELECT prrelid FROM published) OR is_published AND relispartition
    FROM family JOIN pg_inherits ON inhparent = member JOIN pg_class ON pg_class.oid = inhrelid
), used (type) AS (
    -- Those that are not built in.
    SELECT atttypid FROM pg_attribute WHERE attrelid = to_regclass($1) AND atttypid >= 16384
    UNION
    SELECT part FROM used JOIN pg_type ON pg_type.oid = type, LATERAL (
        VALUES (typelem), (typbasetype)
        UNION ALL SELECT atttypid FROM pg_attribute WHERE attrelid = typrelid
        UNION ALL SELECT rngsubtype FROM pg_range WHERE type IN (rngtypid, rngmultitypid)) parts (part)
    WHERE part >= 16384
), log AS (
    SELECT pg_class.oid, relname, concat(pg_class.oid, '.', relacl, '.', relowner, '.', pg_namespace.xmin) AS version
    FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
    WHERE relname IN ('larder_changes_v1', 'larder_feeds_v1') AND relnamespace = (SELECT relnamespace FROM pg_class WHERE oid = to_regclass($1))
)
SELECT json_build_object(
    'is_standby', pg_is_in_recovery(),
    'wal_level', current_setting('wal_level'),
    'counts_changes', current_setting('track_counts')::boolean,
    'hides_rows', row_security_active(to_regclass($1)),
    'is_publication_whole', (SELECT is_whole FROM publication),
    'version', md5(concat_ws(' ',
        -- A restart or a failover may lose commits that have been read.
        extract(epoch FROM pg_postmaster_start_time()),
        (SELECT string_agg(xmin::text, '.' ORDER BY attrelid, attnum) FROM pg_attribute WHERE attnum > 0
            AND attrelid = ANY (to_regclass($1)::oid || ARRAY(SELECT typrelid FROM pg_type JOIN used ON oid = type))),
        (SELECT string_agg(xmin::text, '.' ORDER BY oid) FROM pg_enum WHERE enumtypid = ANY (ARRAY(SELECT type FROM used))),
        (SELECT string_agg(xmin::text, '.' ORDER BY oid) FROM pg_policy WHERE polrelid = to_regclass($1)),
        (SELECT string_agg(version, '.' ORDER BY relname) FROM log WHERE NOT EXISTS (SELECT FROM publication)),
        (SELECT xmin::text FROM publication),
        (SELECT string_agg(xmin::text, '.' ORDER BY prrelid) FROM published))),
    'members', (SELECT json_agg(json_build_object(
        'name', format('%I.%I', nspname, relname),
        'kind', relkind,
        'is_partition', relispartition,
        'is_published', is_published AND relpersistence = 'p',
        'version', concat_ws('.', member, relrowsecurity, relforcerowsecurity, relowner, relreplident,
            -- Only the table itself has a trigger for `TRUNCATE`.
            CASE WHEN member <> to_regclass($1) THEN relfilenode END,
            (SELECT string_agg(xmin::text, '.' ORDER BY tgname) FROM pg_trigger WHERE tgrelid = member AND starts_with(tgname, $2))),
        'counts', concat_ws('.', relfilenode, pg_stat_get_tuples_inserted(member), pg_stat_get_tuples_updated(member), pg_stat_get_tuples_deleted(member)),
        'triggers', ARRAY(SELECT tgenabled::text FROM pg_trigger WHERE tgrelid = member AND tgname IN ($2 || '_row', $2 || '_all')),
        'identity', ARRAY(
            SELECT attname FROM pg_attribute WHERE attrelid = member AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
                AND (relreplident = 'f' OR EXISTS (
                    SELECT FROM pg_index WHERE indrelid = member AND indisvalid AND indimmediate
                        AND attnum = ANY ((indkey::int2[])[0:indnkeyatts - 1])
                        AND (relreplident = 'd' AND indisprimary OR relreplident = 'i' AND indisreplident))))
    ) ORDER BY member <> to_regclass($1), member)
    FROM (SELECT member, bool_or(is_published) AS is_published FROM family GROUP BY member) members
        JOIN pg_class ON pg_class.oid = member JOIN pg_namespace ON pg_namespace.oid = relnamespace)
)::text
