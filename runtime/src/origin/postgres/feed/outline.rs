//! All that a feed must know of a table besides its rows' changes.

use serde::Deserialize;

use crate::model::FeedKind;
use crate::origin::Fault;
use crate::origin::contract::Outcome;
use crate::origin::postgres::catalog::Relation;
use crate::origin::postgres::pool::Pool;
use crate::origin::sql::joined;

/// The server, the table, and the partitions and inheriting tables whose rows a read of it finds.
#[derive(Deserialize)]
pub struct Outline {
    is_standby: bool,
    wal_level: String,
    counts_changes: bool,
    /// Row-level security applies to this role.
    pub hides_rows: bool,
    /// None if there is no publication.
    pub is_publication_whole: Option<bool>,
    version: String,
    /// The table itself comes first.
    pub members: Vec<Member>,
}

/// One relation that holds rows of the table.
#[derive(Deserialize)]
pub struct Member {
    /// Quoted.
    pub name: String,
    kind: Kind,
    /// It gets its parent's triggers, and is published with it.
    pub is_partition: bool,
    is_published: bool,
    version: String,
    /// The server's statistics, which follow a change within some seconds.
    counts: String,
    triggers: Vec<Firing>,
    /// The columns by which replication tells of an updated or deleted row.
    identity: Vec<String>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
enum Kind {
    #[serde(rename = "r")]
    Table,
    #[serde(rename = "p")]
    Partitioned,
    #[serde(rename = "m")]
    MaterializedView,
    /// A view or a foreign table: its rows are elsewhere.
    #[serde(other)]
    Derived,
}

/// When a trigger fires.
#[derive(Clone, Copy, PartialEq, Deserialize)]
enum Firing {
    #[serde(rename = "A")]
    Always,
    /// Not in a session that replicates or restores.
    #[serde(rename = "O")]
    Usually,
    #[serde(other)]
    Seldom,
}

impl Outline {
    pub async fn of(pool: &Pool, table: &str, feed: &str) -> Outcome<Self> {
        let rows =
            pool.query(include_str!("outline.sql"), &[table.to_owned(), feed.to_owned()]).await?;
        let outline = rows.first().and_then(|row| serde_json::from_str(row.get(0)).ok());
        outline.ok_or_else(|| {
            Fault::Misconfigured.because(format!("{} has no table {table}", pool.name))
        })
    }

    /// Fails if no set-up could make this kind of feed right.
    pub fn check_followable(&self, kind: FeedKind) -> Outcome<()> {
        let derived = self.members.iter().find(|member| member.kind == Kind::Derived);
        let why = match derived {
            Some(Member { name, .. }) => format!("{name} is a view or a foreign table, whose changes cannot be followed; follow the tables under it, and have this cache depend on theirs"),
            None if self.is_standby => "a read replica cannot be followed; point the URL at the primary, or add `target_session_attrs=primary` if it names several hosts".to_owned(),
            None if kind == FeedKind::Replication && self.wal_level != "logical" => {
                format!("`feed = \"replication\"` needs `wal_level = logical`, and it is `{}`; run `ALTER SYSTEM SET wal_level = logical`, and restart the server", self.wal_level)
            }
            None => return Ok(()),
        };
        Err(Fault::Misconfigured.because(why))
    }

    /// Fails if publishing it would break the application's writes, or would not tell the cache's key.
    pub fn check_publishable(&self, relation: &Relation) -> Outcome<()> {
        Self::check_identities(self.holders(), relation)
    }

    /// The same, of what is published. The rest is followed by its statistics.
    pub fn check_published(&self, relation: &Relation) -> Outcome<()> {
        Self::check_identities(self.holders().filter(|member| member.is_published), relation)
    }

    fn check_identities<'a>(
        mut members: impl Iterator<Item = &'a Member>,
        relation: &Relation,
    ) -> Outcome<()> {
        let lacks_key = |member: &&Member| {
            relation.key.iter().any(|column| !member.identity.contains(&column.name))
        };
        let Some(Member { name, identity, .. }) = members.find(lacks_key) else {
            return Ok(());
        };
        let lack = if identity.is_empty() {
            "has no replica identity, so publishing it would make its updates and deletes fail"
                .to_owned()
        } else {
            format!(
                "has the replica identity ({}), which lacks the cache's key ({})",
                identity.join(", "),
                relation.key_columns(|column| column)
            )
        };
        Err(Fault::Misconfigured.because(format!(
            "{name} {lack}; give it a primary key on the cache's key, run `ALTER TABLE {name} REPLICA IDENTITY FULL`, or use `feed = \"triggers\"`; then run `larder origin prepare`"
        )))
    }

    /// Whether the publication now makes the server refuse the application's updates.
    pub fn publication_does_harm(&self) -> bool {
        self.is_publication_whole == Some(true)
            && self.holders().any(|member| member.is_published && member.identity.is_empty())
    }

    /// Fails if the server keeps no statistics of changes, and the feed would need them.
    pub fn check_counted(&self, kind: FeedKind) -> Outcome<()> {
        let Some(Member { name, .. }) = self.uncovered(kind).find(|_| !self.counts_changes) else {
            return Ok(());
        };
        Err(Fault::Misconfigured.because(format!(
            "{name} has no feed, and with `track_counts` off its changes cannot be seen; run `larder origin prepare`"
        )))
    }

    pub fn is_materialized_view(&self) -> bool {
        self.members.iter().any(|member| member.kind == Kind::MaterializedView)
    }

    /// Whether the table's own triggers log its changes.
    pub fn is_logged(&self) -> bool {
        self.members.first().is_some_and(|table| {
            table.triggers.len() == 2 && !table.triggers.contains(&Firing::Seldom)
        })
    }

    /// Those that lack a trigger, or have one that does not always fire.
    fn without_triggers(&self) -> impl Iterator<Item = &Member> {
        let needed = |place| if place == 0 { 2 } else { 1 };
        let lacks = move |(place, member): &(usize, &Member)| {
            member.triggers != vec![Firing::Always; needed(*place)]
        };
        self.members.iter().enumerate().filter(lacks).map(|(_, member)| member)
    }

    /// Those of which the feed may miss a change.
    pub fn uncovered(&self, kind: FeedKind) -> impl Iterator<Item = &Member> {
        let members: Vec<_> = match kind {
            FeedKind::Triggers if self.is_logged() => self.without_triggers().collect(),
            FeedKind::Triggers => self.members.iter().collect(),
            FeedKind::Replication => self.holders().filter(|member| !member.is_published).collect(),
        };
        members.into_iter()
    }

    /// Changes whenever rows may have changed with no word from the feed.
    pub fn fingerprint(&self, kind: FeedKind) -> String {
        let versions = joined(&self.members, " ", |member| member.version.clone());
        format!(
            "{} {versions} {}",
            self.version,
            joined(self.uncovered(kind), " ", |member| member.counts.clone())
        )
    }

    fn holders(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.kind != Kind::Partitioned)
    }
}
