//! Gathers the keys that committed transactions have changed, from `pgoutput`'s messages.

use std::collections::HashMap;

use bytes::Bytes;
use pg_walstream::{
    ColumnData, LogicalReplicationMessage as Message, LogicalReplicationParser, TupleData,
};
use pgwire_replication::Lsn;

use crate::origin::Fault;
use crate::origin::contract::{MAX_CHANGES, Outcome};
use crate::origin::sql::FeedRecord;

/// Transactions that have committed.
#[derive(Default)]
pub struct Committed {
    pub records: Vec<FeedRecord>,
    pub ids: Vec<u32>,
}

/// What has been read of the stream, and not yet passed on.
pub struct Transactions {
    parser: LogicalReplicationParser,
    key_columns: Vec<String>,
    /// For each table, where its key's columns are, if its replica identity has them all.
    places: HashMap<u32, Option<Vec<usize>>>,
    /// The transaction that is arriving.
    open: Option<(u32, Vec<FeedRecord>)>,
    pub committed: Committed,
    /// Every transaction that committed before this has arrived.
    pub read_through: Lsn,
}

impl Transactions {
    pub fn new(key_columns: Vec<String>, read_through: Lsn) -> Self {
        let parser = LogicalReplicationParser::with_protocol_version(1);
        Self {
            parser,
            key_columns,
            places: HashMap::new(),
            open: None,
            committed: Committed::default(),
            read_through,
        }
    }

    /// The server has read its WAL this far.
    pub fn note_sent(&mut self, through: Lsn) {
        if self.open.is_none() {
            self.read_through = self.read_through.max(through);
        }
    }

    pub fn take_in(&mut self, message: Bytes) -> Outcome<()> {
        let parsed = self.parser.parse_wal_message_bytes(message);
        match parsed
            .map_err(|error| {
                Fault::Failed.because(format!("a replicated change cannot be read: {error}"))
            })?
            .message
        {
            Message::Begin { xid, .. } => self.open = Some((xid, Vec::new())),
            Message::Commit { end_lsn, .. } => {
                if let Some((id, records)) =
                    self.open.take().filter(|(_, records)| !records.is_empty())
                {
                    records.into_iter().for_each(|record| add(&mut self.committed.records, record));
                    self.committed.ids.push(id);
                }
                self.note_sent(Lsn(end_lsn));
            }
            Message::Relation { relation_id, columns, .. } => {
                let place = |name: &String| {
                    columns.iter().position(|column| *column.name == **name && column.is_key())
                };
                self.places.insert(relation_id, self.key_columns.iter().map(place).collect());
            }
            Message::Insert { relation_id, tuple }
            | Message::Delete { relation_id, old_tuple: tuple, .. } => {
                self.note(self.key_in(relation_id, &tuple, None));
            }
            Message::Update { relation_id, old_tuple, new_tuple, .. } => {
                let (old, new) =
                    (old_tuple.as_ref(), self.key_in(relation_id, &new_tuple, old_tuple.as_ref()));
                let moved =
                    old.map(|old| self.key_in(relation_id, old, None)).filter(|old| *old != new);
                moved.into_iter().chain([new]).for_each(|record| self.note(record));
            }
            Message::Truncate { .. } => self.note(None),
            _ => {}
        }
        Ok(())
    }

    /// A large value that an update has left as it was is only in the `old` row.
    fn key_in(&self, table: u32, row: &TupleData, old: Option<&TupleData>) -> FeedRecord {
        let text = |&place: &usize| {
            let is_given = |column: &&ColumnData| !column.is_unchanged();
            let column = row
                .get_column(place)
                .filter(is_given)
                .or_else(|| old?.get_column(place).filter(is_given))?;
            Some(
                (!column.is_null())
                    .then(|| String::from_utf8_lossy(column.as_bytes()).into_owned()),
            )
        };
        self.places.get(&table)?.as_ref()?.iter().map(text).collect()
    }

    fn note(&mut self, record: FeedRecord) {
        if let Some((_, records)) = &mut self.open {
            add(records, record);
        }
    }
}

/// That many stand for the whole table.
fn add(records: &mut Vec<FeedRecord>, record: FeedRecord) {
    if records.len() < MAX_CHANGES {
        records.push(record);
    }
}
