-- For `write = "behind"`: a flush changes only what it has a newer write for.
IF to_regclass({versions_text}) IS NULL THEN
    CREATE TABLE {schema}.larder_versions_v1 (
        writer text NOT NULL,
        key text NOT NULL,
        newest bigint NOT NULL DEFAULT 0,
        -- As JSON: the version of the row's last deletion, of its last write, and of each column.
        versions text NOT NULL DEFAULT '{}',
        PRIMARY KEY (writer, key)
    );
    CREATE INDEX larder_versions_v1_newest ON {schema}.larder_versions_v1 (writer, newest);
END IF;
