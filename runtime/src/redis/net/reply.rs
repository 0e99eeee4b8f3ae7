//! Reading the values in a reply.

use redis::Value;

pub fn parse_serial(stored: &Value) -> Option<u64> {
    text(stored)?.parse().ok()
}

pub fn text(value: &Value) -> Option<&str> {
    let Value::BulkString(bytes) = value else { return None };
    str::from_utf8(bytes).ok()
}
