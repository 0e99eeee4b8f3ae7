//! The parsers of how servers are named, and of what they answer. No input may panic.

use bytes::Bytes;
use http::header::{DATE, LOCATION, RETRY_AFTER};
use http::{Method, Response};
use pgwire_replication::Lsn;

use crate::cursors::{LogCursor, SlotCursor};
use crate::model::{CacheSpec, Headers, Region};
use crate::names::Holder;
use crate::origin::contract::MAX_CHANGES;
use crate::slot_ranges::slot_ranges;
use crate::snapshot::Snapshot;
use crate::status::{redirect, retry_after};
use crate::texts::lines;
use crate::transactions::Transactions;
use crate::view::{Cutoff, View};

/// A redirect never leads to another server.
pub fn redirects(data: &[u8]) {
    let Some([location, pause, date]) = lines(data) else { return };
    let lines = [("cache-control", location), ("cache-control", pause), ("etag", date)];
    _ = Headers::for_cache(
        &CacheSpec::of_parts(Vec::new()),
        lines.map(|(name, value)| (name, value.as_bytes())),
    );
    let response = Response::builder()
        .status(302)
        .header(LOCATION, location)
        .header(RETRY_AFTER, pause)
        .header(DATE, date);
    let Ok(response) = response.body(()) else { return };
    _ = retry_after(response.headers());
    if let Some(target) = redirect(&response, &Method::GET, "http://h:1", "http://h:1/a/7?v=1") {
        assert!(target.starts_with("http://h:1/"));
    }
}

pub fn postgres(data: &[u8]) {
    let Ok(text) = str::from_utf8(data) else { return };
    if let Some((base, _)) = crate::parameters::split(text) {
        assert!(base.starts_with("postgres"));
    }
    if let Some(LogCursor { seen, .. }) = LogCursor::parse(text) {
        _ = seen.shows(7);
        assert!(Snapshot::parse(&seen.to_string()) == Some(seen));
    }
    if let Some(spelled) = SlotCursor::parse(text).map(|cursor| cursor.spell()) {
        assert_eq!(SlotCursor::parse(&spelled).unwrap().spell(), spelled);
    }
}

pub fn cutoffs(data: &[u8]) {
    let Some([line, all, any_tag]) = lines(data) else { return };
    let cutoffs = [("all", Cutoff::parse(all)), (Region::ANY_TAG, Cutoff::parse(any_tag))];
    _ = View { floor: 2, cutoffs: cutoffs.into_iter().collect() }.judge(line);
    _ = Holder::parse(line);
}

/// The reply to `CLUSTER SLOTS`.
pub fn slots(data: &[u8]) {
    let Ok(reply) = ::redis::parse_redis_value(data) else { return };
    assert!(slot_ranges(&reply).count() <= reply.as_sequence().map_or(0, <[_]>::len));
}

/// Messages of logical replication, each after a byte with its length. The place in the WAL never goes back.
pub fn pgoutput(mut data: &[u8]) {
    let mut transactions = Transactions::new(vec!["a".to_owned(), "b".to_owned()], Lsn(1));
    while let [length, rest @ ..] = data
        && let Some((message, rest)) = rest.split_at_checked(usize::from(*length))
    {
        let before = transactions.read_through;
        if transactions.take_in(Bytes::copy_from_slice(message)).is_err() {
            break;
        }
        assert!(transactions.read_through >= before);
        data = rest;
    }
    let records = transactions.committed.records;
    assert!(records.len() <= MAX_CHANGES && records.iter().flatten().all(|key| key.len() == 2));
}
