-- Larder's change feed for {table}. It is safe to run again.
BEGIN IMMEDIATE;

CREATE TABLE IF NOT EXISTS larder_changes_v1 (
    -- There is one writer at a time, so serials are in commit order, and a missing one is a gap.
    serial INTEGER PRIMARY KEY AUTOINCREMENT,
    feed TEXT NOT NULL,
    key TEXT NOT NULL,
    logged_at INTEGER NOT NULL DEFAULT (strftime('%s', 'now'))
);

CREATE TRIGGER IF NOT EXISTS {feed}_insert AFTER INSERT ON {table} BEGIN
    INSERT INTO larder_changes_v1 (feed, key) VALUES ('{feed}', json_array({new_key}));
END;
CREATE TRIGGER IF NOT EXISTS {feed}_update AFTER UPDATE ON {table} BEGIN
    INSERT INTO larder_changes_v1 (feed, key)
    SELECT '{feed}', json_array({old_key}) UNION SELECT '{feed}', json_array({new_key});
END;
CREATE TRIGGER IF NOT EXISTS {feed}_delete AFTER DELETE ON {table} BEGIN
    INSERT INTO larder_changes_v1 (feed, key) VALUES ('{feed}', json_array({old_key}));
END;

COMMIT;
