//! The SQL that prepares a table, or takes that away.

use super::outline::{Member, Outline};
use crate::origin::postgres::catalog::{Relation, Spelling, USUAL_SPELLING, literal};
use crate::origin::sql::{fill_in, joined};

/// Writers queue behind a step that waits. This is well below the default `deadlock_timeout`.
const LOCK_TIMEOUT: &str = "200ms";
const SPELLING_SETTINGS: [&str; 6] =
    ["TimeZone", "DateStyle", "IntervalStyle", "extra_float_digits", "bytea_output", "lc_monetary"];

/// Steps in PL/pgSQL, each one transaction.
pub struct Steps {
    pub table: String,
    pub schema: String,
    pub blocks: Vec<String>,
}

/// Two runs at once take turns.
pub fn as_statement(block: &str) -> String {
    let tag = dollar_quote(block, "larder");
    format!(
        "DO {tag} BEGIN\nSET LOCAL lock_timeout = '{LOCK_TIMEOUT}';\nPERFORM pg_advisory_xact_lock(hashtextextended('larder_v1', 0));\n{}\nEND {tag};\n",
        block.trim_end()
    )
}

/// One that the text does not have.
pub fn dollar_quote(text: &str, name: &str) -> String {
    let mut tags = (0..).map(|count| format!("${name}{}$", "_".repeat(count)));
    tags.find(|tag| !text.contains(tag)).unwrap_or_default()
}

impl Steps {
    pub fn new(table: String, schema: String) -> Self {
        Self { table, schema, blocks: Vec::new() }
    }

    /// The name of one of Larder's tables, as a constant.
    pub fn text_of(&self, kind: &str) -> String {
        literal(&format!("{}.larder_{kind}_v1", self.schema))
    }

    /// Waits for one table, and then for none of its partitions.
    pub fn lock(table: &str, mode: &str) -> String {
        format!(
            "LOCK TABLE ONLY {table} IN {mode} MODE;\nLOCK TABLE {table} IN {mode} MODE NOWAIT;\n"
        )
    }

    pub fn add_triggers(&mut self, relation: &Relation, outline: &Outline) {
        let (schema, feed) = (&self.schema, relation.feed());
        let key_of = |row: &str| relation.key_columns(|column| format!("{row}.{column}::text"));
        let (spelling, settings) = match relation.spelling {
            Spelling::BySettings => (
                format!("PERFORM FROM ({USUAL_SPELLING}) settings (value) WHERE value IS NULL;"),
                joined(SPELLING_SETTINGS, "", |name| format!("\nSET {name} FROM CURRENT")),
            ),
            Spelling::Fixed | Spelling::ByCast => Default::default(),
        };
        let log = fill_in(
            include_str!("log.sql"),
            &[
                ("schema", schema),
                ("feed", &feed),
                ("log_text", &self.text_of("changes")),
                ("spelling", &spelling),
                ("settings", &settings),
                ("old_key", &key_of("OLD")),
                ("new_key", &key_of("NEW")),
                (
                    "both_keys_text",
                    &literal(&format!(
                        "SELECT ARRAY[{}], ARRAY[{}]",
                        key_of("($1)"),
                        key_of("($2)")
                    )),
                ),
                ("body", &dollar_quote(&format!("{schema}{}", key_of("NEW")), "body")),
            ],
        );
        let mut blocks = vec![log];
        // The table's own come last, so that the feed is whole once it begins.
        for (place, member) in outline
            .members
            .iter()
            .enumerate()
            .rev()
            .filter(|(place, member)| *place == 0 || !member.is_partition)
        {
            let (table, is_root) = (&member.name, place == 0);
            let trigger = |name, events, level| {
                format!(
                    "CREATE OR REPLACE TRIGGER {feed}_{name} AFTER {events} ON {table} FOR EACH {level} EXECUTE FUNCTION {schema}.{feed}();\nALTER TABLE {table} ENABLE ALWAYS TRIGGER {feed}_{name};\n"
                )
            };
            let triggers = trigger("row", "INSERT OR UPDATE OR DELETE", "ROW")
                + &if is_root { trigger("all", "TRUNCATE", "STATEMENT") } else { String::new() };
            blocks.push(format!(
                "IF (SELECT count(*) FILTER (WHERE tgrelid = to_regclass({text})) < {} OR bool_or(tgenabled <> 'A') FROM pg_trigger WHERE starts_with(tgname, '{feed}')\n    AND (tgrelid = to_regclass({text}) OR tgparentid <> 0)) THEN\n{}{triggers}END IF;",
                1 + usize::from(is_root), Self::lock(table, "SHARE ROW EXCLUSIVE"), text = literal(table)
            ));
        }
        self.blocks.extend(blocks);
    }

    /// It takes no lock that a writer waits for.
    pub fn publish(&mut self, relation: &Relation, outline: &Outline) {
        let (feed, table) = (relation.feed(), &self.table);
        let key = literal(&format!(
            "Larder follows ARRAY[{}]",
            relation.key_columns(|column| format!("NEW.{column}::text"))
        ));
        let widen = if outline.is_publication_whole == Some(false) {
            format!(
                "ALTER PUBLICATION {feed} SET (publish = 'insert, update, delete, truncate');\n"
            )
        } else {
            String::new()
        };
        self.blocks.push(format!(
            "IF NOT EXISTS (SELECT FROM pg_publication WHERE pubname = '{feed}') THEN CREATE PUBLICATION {feed}; END IF;\nALTER PUBLICATION {feed} SET TABLE {table};\n{widen}COMMENT ON PUBLICATION {feed} IS {key};"
        ));
    }

    pub fn take_away(&mut self, feed: &str, is_of_triggers: bool, members: &[Member]) {
        if !is_of_triggers {
            self.blocks.push(format!("DROP PUBLICATION IF EXISTS {feed};"));
            let slots = format!(
                "FROM pg_replication_slots WHERE database = current_database() AND starts_with(slot_name, '{feed}')"
            );
            self.blocks.push(format!("PERFORM pg_terminate_backend(active_pid, 2000) {slots};\nPERFORM pg_drop_replication_slot(slot_name) {slots};"));
            return;
        }
        for (_, member) in
            members.iter().enumerate().filter(|(place, member)| *place == 0 || !member.is_partition)
        {
            let drops = joined(["row", "all"], "\n", |name| {
                format!("DROP TRIGGER IF EXISTS {feed}_{name} ON {};", member.name)
            });
            self.blocks.push(Self::lock(&member.name, "ACCESS EXCLUSIVE") + &drops);
        }
        let (schema, feeds) = (&self.schema, self.text_of("feeds"));
        self.blocks.push(format!(
            "DROP FUNCTION IF EXISTS {schema}.{feed}() CASCADE;
IF NOT EXISTS (SELECT FROM pg_trigger JOIN pg_proc ON pg_proc.oid = tgfoid WHERE proname ~ '^larder_v1_[0-9a-f]{{12}}$' AND pronamespace = {}::regnamespace) THEN
    DROP TABLE IF EXISTS {schema}.larder_changes_v1, {schema}.larder_feeds_v1;
    DROP FUNCTION IF EXISTS {schema}.larder_v1_pruned();
ELSIF to_regclass({feeds}) IS NOT NULL THEN
    DELETE FROM {schema}.larder_changes_v1 WHERE feed = '{feed}';
    DELETE FROM {schema}.larder_feeds_v1 WHERE feed = '{feed}';
END IF;",
            literal(schema)
        ));
    }

    /// The whole table goes with the schema's last feed.
    pub fn drop_versions<'a>(&mut self, feeds: impl Iterator<Item = &'a String>) {
        let (schema, feeds) = (&self.schema, joined(feeds, "", |feed| format!(", '{feed}'")));
        self.blocks.push(format!(
            "IF to_regclass({}) IS NULL AND NOT EXISTS (SELECT FROM pg_publication JOIN pg_publication_rel ON prpubid = pg_publication.oid JOIN pg_class ON pg_class.oid = prrelid
    WHERE starts_with(pubname, 'larder_v1_') AND relnamespace = {}::regnamespace) THEN
    DROP TABLE IF EXISTS {schema}.larder_versions_v1;
ELSIF to_regclass({}) IS NOT NULL THEN
    DELETE FROM {schema}.larder_versions_v1 WHERE right(writer, 22) IN (NULL{feeds});
END IF;",
            self.text_of("feeds"), literal(schema), self.text_of("versions")
        ));
    }
}
