//! The reply to `CLUSTER SLOTS`.

use std::collections::HashMap;
use std::ops::RangeInclusive;

use redis::{Value, from_redis_value_ref};

/// Some slots, and the servers that have them.
pub struct SlotRange {
    pub slots: RangeInclusive<usize>,
    pub master: Option<Endpoint>,
    pub replicas: Vec<Endpoint>,
}

/// A server as another tells of it.
pub struct Endpoint {
    /// Empty if it is the teller's.
    pub host: String,
    pub port: u16,
    /// What its certificate may name.
    pub hostname: Option<String>,
}

/// Leaves out what cannot be read.
pub fn slot_ranges(reply: &Value) -> impl Iterator<Item = SlotRange> {
    reply.as_sequence().unwrap_or_default().iter().filter_map(|range| {
        let [first, last, master, replicas @ ..] = range.as_sequence()? else { return None };
        Some(SlotRange {
            slots: number(first)?..=number(last)?,
            master: endpoint(master),
            replicas: replicas.iter().filter_map(endpoint).collect(),
        })
    })
}

fn endpoint(server: &Value) -> Option<Endpoint> {
    let [host, port, rest @ ..] = server.as_sequence()? else { return None };
    let details: Option<HashMap<String, String>> =
        rest.get(1).and_then(|details| from_redis_value_ref(details).ok());
    Some(Endpoint {
        host: from_redis_value_ref(host).unwrap_or_default(),
        port: number(port)?,
        hostname: details.and_then(|mut details| details.remove("hostname")),
    })
}

fn number<T: std::str::FromStr>(value: &Value) -> Option<T> {
    from_redis_value_ref::<String>(value).ok()?.parse().ok()
}
