-- Larder's change feed for one table, and the versions of writes to it. It is safe to run again.
BEGIN IMMEDIATE;

CREATE TABLE IF NOT EXISTS larder_changes_v1 (
    -- There is one writer at a time, so serials are in commit order, and a missing one is a gap.
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    feed TEXT NOT NULL,
    key TEXT NOT NULL,
    logged_at INTEGER NOT NULL DEFAULT (strftime('%s', 'now'))
);

-- For `write = "behind"`: a flush changes only what it has a newer write for.
CREATE TABLE IF NOT EXISTS larder_versions_v1 (
    writer TEXT NOT NULL,
    key TEXT NOT NULL,
    newest INTEGER NOT NULL,
    -- As JSON: the version of the row's last deletion, of its last write, and of each column.
    versions TEXT NOT NULL,
    PRIMARY KEY (writer, key)
);
CREATE INDEX IF NOT EXISTS larder_versions_v1_newest ON larder_versions_v1 (writer, newest);

{drop_triggers}
CREATE TRIGGER {feed}_insert AFTER INSERT ON {table} BEGIN
    INSERT INTO larder_changes_v1 (feed, key) VALUES ('{feed}', json_array({new_key}));
END;
CREATE TRIGGER {feed}_update AFTER UPDATE ON {table} BEGIN
    INSERT INTO larder_changes_v1 (feed, key)
    SELECT '{feed}', json_array({old_key}) UNION SELECT '{feed}', json_array({new_key});
END;
CREATE TRIGGER {feed}_delete AFTER DELETE ON {table} BEGIN
    INSERT INTO larder_changes_v1 (feed, key) VALUES ('{feed}', json_array({old_key}));
END;

COMMIT;
