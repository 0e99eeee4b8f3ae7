//! `larder origin prepare` and `remove`.
//!
//! Neither may deadlock the application, or hold it up for long. So each step is a transaction that waits only
//! for its first lock on a table of the application's, and only briefly. One that finds a lock taken is tried again.

use std::time::{Duration, Instant};

use tokio_postgres::error::SqlState;

use super::outline::{Member, Outline};
use super::watcher::Source;
use crate::model::FeedKind;
use crate::origin::contract::Outcome;
use crate::origin::postgres::catalog::{Catalog, Relation, Spelling, USUAL_SPELLING, literal};
use crate::origin::sql::{feed_name, fill_in, joined};
use crate::origin::{Fault, Script};

/// Writers queue behind a step that waits. This is well below the default `deadlock_timeout`.
const LOCK_TIMEOUT: &str = "200ms";
const PAUSE_BETWEEN_ATTEMPTS: Duration = Duration::from_millis(400);
const TIME_TO_GIVE_UP: Duration = Duration::from_secs(15);
const SPELLING_SETTINGS: [&str; 6] =
    ["TimeZone", "DateStyle", "IntervalStyle", "extra_float_digits", "bytea_output", "lc_monetary"];

/// One run of either command.
pub struct SetUp<'a> {
    pub source: &'a Source,
    pub dry_run: bool,
}

/// Steps in PL/pgSQL, each one transaction.
struct Steps {
    table: String,
    schema: String,
    blocks: Vec<String>,
}

impl SetUp<'_> {
    pub async fn prepare(&self) -> Outcome<Script> {
        let (relation, outline) = self.source.inspect().await?;
        let (feed, kind) = (relation.feed(), self.source.kind);
        // A migration may be written before the server has its settings.
        outline.check_followable(if self.dry_run { FeedKind::Triggers } else { kind })?;
        if outline.is_materialized_view() {
            return Err(Fault::Misconfigured.because(format!(
                "{} is a materialized view, which is followed with no set-up",
                relation.table
            )));
        }
        let mut steps = Steps::new(relation.table.clone(), relation.schema.clone());
        steps.blocks.push(fill_in(
            include_str!("versions.sql"),
            &[("schema", &steps.schema), ("versions_text", &steps.text_of("versions"))],
        ));
        for (other, is_of_triggers) in self.feeds(&steps.table, Some(&relation)).await? {
            if other != feed || is_of_triggers != (kind == FeedKind::Triggers) {
                steps.take_away(&other, is_of_triggers, &outline.members);
            }
        }
        match kind {
            FeedKind::Triggers => steps.add_triggers(&relation, &outline),
            FeedKind::Replication => {
                outline.check_publishable(&relation).map(|()| steps.publish(&relation, &outline))?
            }
        }
        Ok(Script { sql: self.run(&steps).await?, notes: self.notes().await? })
    }

    pub async fn remove(&self) -> Outcome<Script> {
        let catalog = &self.source.catalog;
        let ((table, schema), relation) = match catalog.names().await {
            Ok(names) => (names, catalog.look_up().await.ok()),
            Err(missing) => return self.remove_orphans().await?.ok_or(missing),
        };
        let (outline, mut steps) =
            (Outline::of(&catalog.pool, &table, "larder_v1_").await?, Steps::new(table, schema));
        let feeds = self.feeds(&steps.table, relation.as_deref()).await?;
        feeds.iter().for_each(|(feed, is_of_triggers)| {
            steps.take_away(feed, *is_of_triggers, &outline.members)
        });
        // Its slots outlive a publication that was dropped by hand.
        let own = relation.map(|relation| relation.feed());
        own.iter()
            .filter(|&own| feeds.iter().all(|(feed, _)| feed != own))
            .for_each(|own| steps.take_away(own, false, &outline.members));
        steps.drop_versions(feeds.iter().map(|(feed, _)| feed).chain(&own));
        Ok(Script { sql: self.run(&steps).await?, notes: Vec::new() })
    }

    /// What dropped tables have left. None if there is nothing.
    async fn remove_orphans(&self) -> Outcome<Option<Script>> {
        let Catalog { pool, mapping, .. } = &self.source.catalog;
        let rows =
            pool.query(include_str!("orphans.sql"), std::slice::from_ref(&mapping.table)).await?;
        let Some(first) = rows.first() else { return Ok(None) };
        let mut steps = Steps::new(mapping.table.clone(), first.get(2));
        let feeds = Vec::from_iter(rows.iter().map(|row| (row.get::<_, String>(0), row.get(1))));
        feeds.iter().for_each(|(feed, is_of_triggers)| steps.take_away(feed, *is_of_triggers, &[]));
        steps.drop_versions(feeds.iter().map(|(feed, _)| feed));
        Ok(Some(Script { sql: self.run(&steps).await?, notes: Vec::new() }))
    }

    /// The table's feeds for this key, and those that a migration has left with no key. With each, whether it is of triggers.
    async fn feeds(
        &self,
        table: &str,
        relation: Option<&Relation>,
    ) -> Outcome<Vec<(String, bool)>> {
        let rows = self
            .source
            .catalog
            .pool
            .query(include_str!("leftovers.sql"), &[table.to_owned()])
            .await?;
        let is_anothers = |feed: &str, text: &str, relation: &Relation| {
            // Its function or its comment has `ARRAY[NEW."a"::text, NEW."b"::text]`.
            let key =
                text.split_once("ARRAY[NEW.").and_then(|(_, rest)| rest.split_once("::text]"));
            let columns = Vec::from_iter(key.iter().flat_map(|(key, _)| key.split("::text, NEW.")));
            let exists = |quoted: &&str| {
                relation
                    .columns
                    .iter()
                    .any(|column| crate::origin::sql::quote(&column.name) == *quoted)
            };
            feed != relation.feed()
                && feed == feed_name(table, &columns.join(", "))
                && columns.iter().all(exists)
        };
        let found = rows
            .iter()
            .map(|row| (row.get::<_, &str>(0), row.get::<_, Option<&str>>(1).unwrap_or_default()));
        let ours = found.filter(|(feed, text)| {
            relation.is_none_or(|relation| !is_anothers(feed, text, relation))
        });
        Ok(ours.map(|(feed, text)| (feed.to_owned(), text.contains("TG_OP"))).collect())
    }

    /// What the operator should know of this server.
    async fn notes(&self) -> Outcome<Vec<String>> {
        let sql = match self.source.kind {
            FeedKind::Triggers => {
                "SELECT format('The publication %s now has Larder''s tables too. Create them at its subscribers, or those stop.', pubname) FROM pg_publication WHERE puballtables"
            }
            FeedKind::Replication => {
                "SELECT 'With Redis, a slot holds back WAL for as long as no node runs. Set `max_slot_wal_keep_size` to bound that.' WHERE current_setting('max_slot_wal_keep_size') = '-1'"
            }
        };
        Ok(self.source.catalog.pool.query(sql, &[]).await?.iter().map(|row| row.get(0)).collect())
    }

    /// Returns the whole script.
    async fn run(&self, steps: &Steps) -> Outcome<String> {
        let statements = Vec::from_iter(steps.blocks.iter().map(|block| as_statement(block)));
        let (pool, began) = (&self.source.catalog.pool, Instant::now());
        for statement in statements.iter().filter(|_| !self.dry_run) {
            loop {
                let connection = pool.connect().await?;
                let outcome = connection.batch_execute(statement).await;
                let Err(error) = connection.end(Ok(outcome)).await? else { break };
                if ![SqlState::LOCK_NOT_AVAILABLE, SqlState::OBJECT_IN_USE]
                    .iter()
                    .any(|code| error.code() == Some(code))
                {
                    return Err(pool.explain(&error));
                }
                if began.elapsed() > TIME_TO_GIVE_UP {
                    return Err(Fault::Failed.because(format!("other transactions kept {} or Larder's own tables locked; nothing is harmed, so run this again at a quieter time", steps.table)));
                }
                tokio::time::sleep(PAUSE_BETWEEN_ATTEMPTS.mul_f64(0.5 + fastrand::f64())).await;
            }
        }
        Ok(format!(
            "-- Each statement is best run as a transaction of its own, and is safe to run again.\n\n{}",
            statements.join("\n")
        ))
    }
}

/// Two runs at once take turns.
fn as_statement(block: &str) -> String {
    let tag = dollar_quote(block, "larder");
    format!(
        "DO {tag} BEGIN\nSET LOCAL lock_timeout = '{LOCK_TIMEOUT}';\nPERFORM pg_advisory_xact_lock(hashtextextended('larder_v1', 0));\n{}\nEND {tag};\n",
        block.trim_end()
    )
}

/// One that the text does not have.
fn dollar_quote(text: &str, name: &str) -> String {
    let mut tags = (0..).map(|count| format!("${name}{}$", "_".repeat(count)));
    tags.find(|tag| !text.contains(tag)).unwrap_or_default()
}

impl Steps {
    fn new(table: String, schema: String) -> Self {
        Self { table, schema, blocks: Vec::new() }
    }

    /// The name of one of Larder's tables, as a constant.
    fn text_of(&self, kind: &str) -> String {
        literal(&format!("{}.larder_{kind}_v1", self.schema))
    }

    /// Waits for one table, and then for none of its partitions.
    fn lock(table: &str, mode: &str) -> String {
        format!(
            "LOCK TABLE ONLY {table} IN {mode} MODE;\nLOCK TABLE {table} IN {mode} MODE NOWAIT;\n"
        )
    }

    fn add_triggers(&mut self, relation: &Relation, outline: &Outline) {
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
    fn publish(&mut self, relation: &Relation, outline: &Outline) {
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

    fn take_away(&mut self, feed: &str, is_of_triggers: bool, members: &[Member]) {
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
    fn drop_versions<'a>(&mut self, feeds: impl Iterator<Item = &'a String>) {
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
