CREATE TABLE IF NOT EXISTS {schema}.larder_feeds_v1 (
    feed text PRIMARY KEY,
    -- These tell a reader that changes were deleted before it saw them.
    prunings bigint NOT NULL DEFAULT 0,
    pruned_through xid8 NOT NULL DEFAULT '0'
);
INSERT INTO {schema}.larder_feeds_v1 (feed) VALUES ('{feed}') ON CONFLICT DO NOTHING;

-- A restored dump may have ids that this server has yet to reach. They count for nothing.
CREATE OR REPLACE FUNCTION {schema}.larder_v1_pruned() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS {body}
DECLARE
    reached xid8 := greatest(pg_snapshot_xmax(pg_current_snapshot()), pg_current_xact_id());
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        UPDATE {schema}.larder_feeds_v1 SET prunings = prunings + 1, pruned_through = reached;
    ELSE
        UPDATE {schema}.larder_feeds_v1 f SET prunings = prunings + 1,
            pruned_through = greatest(CASE WHEN pruned_through <= reached THEN pruned_through END, last.serial)
        FROM (SELECT DISTINCT ON (feed) feed, serial FROM deleted WHERE serial <= reached ORDER BY feed, serial DESC) last
        WHERE f.feed = last.feed;
    END IF;
    RETURN NULL;
END {body};

IF to_regclass({log_text}) IS NULL THEN
    CREATE TABLE {schema}.larder_changes_v1 (
        feed text NOT NULL,
        -- The transaction's id. Readers compare snapshots, so the order of commits does not matter.
        serial xid8 NOT NULL DEFAULT pg_current_xact_id(),
        -- NULL stands for the whole table.
        key text[],
        logged_at timestamptz NOT NULL DEFAULT now()
    );
    CREATE INDEX larder_changes_v1_serial ON {schema}.larder_changes_v1 (feed, serial);
END IF;

-- Without an identity, a publication of all tables would forbid its pruning.
IF (SELECT relreplident <> 'f' OR (SELECT count(*) FROM pg_trigger WHERE tgrelid = pg_class.oid) < 2
    FROM pg_class WHERE oid = to_regclass({log_text})) THEN
    ALTER TABLE {schema}.larder_changes_v1 REPLICA IDENTITY FULL;
    CREATE OR REPLACE TRIGGER larder_v1_deleted AFTER DELETE ON {schema}.larder_changes_v1
        REFERENCING OLD TABLE AS deleted FOR EACH STATEMENT EXECUTE FUNCTION {schema}.larder_v1_pruned();
    CREATE OR REPLACE TRIGGER larder_v1_truncated AFTER TRUNCATE ON {schema}.larder_changes_v1
        FOR EACH STATEMENT EXECUTE FUNCTION {schema}.larder_v1_pruned();
END IF;

-- It runs with its owner's rights, so the programs that write to the table need no new ones.
-- Whatever a migration has done to the key or the log, it does not fail their write. The blocks that
-- catch errors write nothing, so they use up no transaction ids.
{spelling}
CREATE OR REPLACE FUNCTION {schema}.{feed}() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp{settings} AS {body}
DECLARE
    old_key text[];
    new_key text[];
BEGIN
    BEGIN
        IF NOT has_table_privilege({log_text}, 'INSERT') THEN RETURN NULL; END IF;
        IF TG_LEVEL = 'ROW' THEN
            old_key := ARRAY[{old_key}];
            new_key := ARRAY[{new_key}];
        END IF;
    EXCEPTION WHEN OTHERS THEN
        BEGIN
            IF NOT has_table_privilege({log_text}, 'INSERT') THEN RETURN NULL; END IF;
        EXCEPTION WHEN OTHERS THEN RETURN NULL;
        END;
        BEGIN
            -- A session keeps its plans, even once a column has another type.
            EXECUTE {both_keys_text} INTO old_key, new_key USING OLD, NEW;
        EXCEPTION WHEN OTHERS THEN old_key := NULL; new_key := NULL;
        END;
    END;
    IF TG_OP = 'DELETE' OR TG_OP = 'UPDATE' AND old_key <> new_key THEN
        INSERT INTO {schema}.larder_changes_v1 (feed, key) VALUES ('{feed}', old_key);
    END IF;
    IF TG_OP <> 'DELETE' THEN
        INSERT INTO {schema}.larder_changes_v1 (feed, key) VALUES ('{feed}', new_key);
    END IF;
    RETURN NULL;
END {body};
