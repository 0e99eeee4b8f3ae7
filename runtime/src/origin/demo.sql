CREATE TABLE IF NOT EXISTS users (
    id INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    email TEXT UNIQUE,
    role TEXT NOT NULL DEFAULT 'member'
);
INSERT OR IGNORE INTO users VALUES
    (1, 'First user', 'a@example.org', 'admin'),
    (2, 'Second user', 'b@example.org', 'member'),
    (3, 'Third user', 'c@example.org', 'member');
