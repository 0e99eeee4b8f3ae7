-- Undoes, for this transaction, whatever a role, a URL or a session has set that changes how a value is spelled.
SELECT set_config(name, CASE
    WHEN source NOT IN ('user', 'database user', 'client', 'session') THEN setting
    ELSE coalesce(
        (SELECT substr(pair, length(name) + 2) FROM pg_db_role_setting, unnest(setconfig) pair
         WHERE setrole = 0 AND starts_with(pair, name || '=')
            AND setdatabase = (SELECT oid FROM pg_database WHERE datname = current_database())),
        -- The server's own zone cannot be read from here, but `initdb` gives its log the same.
        CASE name WHEN 'TimeZone' THEN current_setting('log_timezone') ELSE boot_val END)
    END, true)
FROM pg_settings
WHERE name IN ('TimeZone', 'DateStyle', 'IntervalStyle', 'extra_float_digits', 'bytea_output', 'lc_monetary')
