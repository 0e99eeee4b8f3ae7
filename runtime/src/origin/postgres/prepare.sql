-- Larder's change feed for {table}, and the versions of writes to it. It is safe to run again.
BEGIN;

-- For `write = "behind"`: a flush changes only what it has a newer write for.
CREATE TABLE IF NOT EXISTS {schema}.larder_versions_v1 (
    writer text NOT NULL,
    key text NOT NULL,
    newest bigint NOT NULL DEFAULT 0,
    -- As JSON: the version of the row's last deletion, of its last write, and of each column.
    versions text NOT NULL DEFAULT '{}',
    PRIMARY KEY (writer, key)
);
CREATE INDEX IF NOT EXISTS larder_versions_v1_newest ON {schema}.larder_versions_v1 (writer, newest);

-- In the order in which a flush and the application take their locks: the versions, the table, its log.
LOCK TABLE {table} IN SHARE ROW EXCLUSIVE MODE;

CREATE TABLE IF NOT EXISTS {schema}.larder_feeds_v1 (
    feed text PRIMARY KEY,
    -- These tell a reader that changes were deleted before it saw them.
    prunings bigint NOT NULL DEFAULT 0,
    pruned_through xid8 NOT NULL DEFAULT '0'
);

CREATE TABLE IF NOT EXISTS {schema}.larder_changes_v1 (
    feed text NOT NULL,
    -- The transaction's id. Readers compare snapshots, so the order of commits does not matter.
    serial xid8 NOT NULL DEFAULT pg_current_xact_id(),
    -- NULL stands for the whole table.
    key text[],
    logged_at timestamptz NOT NULL DEFAULT now()
);
CREATE INDEX IF NOT EXISTS larder_changes_v1_serial ON {schema}.larder_changes_v1 (feed, serial);

CREATE OR REPLACE FUNCTION {schema}.larder_v1_pruned() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp AS $larder$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        UPDATE {schema}.larder_feeds_v1 SET prunings = prunings + 1, pruned_through = pg_current_xact_id();
    ELSE
        UPDATE {schema}.larder_feeds_v1 f SET prunings = prunings + 1, pruned_through = greatest(pruned_through, last.serial)
        FROM (SELECT DISTINCT ON (feed) feed, serial FROM deleted ORDER BY feed, serial DESC) last WHERE f.feed = last.feed;
    END IF;
    RETURN NULL;
END $larder$;
CREATE OR REPLACE TRIGGER larder_v1_deleted AFTER DELETE ON {schema}.larder_changes_v1
    REFERENCING OLD TABLE AS deleted FOR EACH STATEMENT EXECUTE FUNCTION {schema}.larder_v1_pruned();
CREATE OR REPLACE TRIGGER larder_v1_truncated AFTER TRUNCATE ON {schema}.larder_changes_v1
    FOR EACH STATEMENT EXECUTE FUNCTION {schema}.larder_v1_pruned();

-- It runs with its owner's rights, so the programs that write to the table need no new ones,
-- and it spells a key as Larder does, whatever their settings are.
CREATE OR REPLACE FUNCTION {schema}.{feed}() RETURNS trigger
LANGUAGE plpgsql SECURITY DEFINER SET search_path = pg_catalog, pg_temp
SET TimeZone FROM CURRENT SET DateStyle FROM CURRENT AS $larder$
BEGIN
    IF TG_OP = 'TRUNCATE' THEN
        INSERT INTO {schema}.larder_changes_v1 (feed) VALUES ('{feed}');
    ELSE
        INSERT INTO {schema}.larder_changes_v1 (feed, key)
        SELECT '{feed}', ARRAY[{old_key}] WHERE TG_OP <> 'INSERT'
        UNION SELECT '{feed}', ARRAY[{new_key}] WHERE TG_OP <> 'DELETE';
    END IF;
    RETURN NULL;
END $larder$;
CREATE OR REPLACE TRIGGER {feed}_row AFTER INSERT OR UPDATE OR DELETE ON {table}
    FOR EACH ROW EXECUTE FUNCTION {schema}.{feed}();
CREATE OR REPLACE TRIGGER {feed}_all AFTER TRUNCATE ON {table}
    FOR EACH STATEMENT EXECUTE FUNCTION {schema}.{feed}();
ALTER TABLE {table} ENABLE ALWAYS TRIGGER {feed}_row, ENABLE ALWAYS TRIGGER {feed}_all;

INSERT INTO {schema}.larder_feeds_v1 (feed) VALUES ('{feed}') ON CONFLICT DO NOTHING;
COMMIT;
