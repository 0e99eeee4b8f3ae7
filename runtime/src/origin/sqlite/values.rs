//! SQLite's values as JSON, and back.
//!
//! A column declared `JSON` is embedded, and one declared `BOOLEAN` is true or false. A blob is
//! `"\\x…"` in hexadecimal, as PostgreSQL writes it.

use std::fmt::Write;

use rusqlite::types::{Value, ValueRef};
use serde::de::IgnoredAny;
use serde_json::json;
use serde_json::value::RawValue;

use crate::model::PartKind;
use crate::origin::Fault;
use crate::origin::contract::Outcome;

#[derive(Clone, Copy, PartialEq)]
pub enum Declared {
    Json,
    Boolean,
    Blob,
    Other,
}

impl Declared {
    pub fn of(kind: &str) -> Self {
        match kind.to_uppercase().as_str() {
            "JSON" | "JSONB" => Self::Json,
            "BOOL" | "BOOLEAN" => Self::Boolean,
            "BLOB" | "BYTEA" => Self::Blob,
            _ => Self::Other,
        }
    }
}

/// The columns of a statement's rows.
pub struct Output(Vec<(String, Declared)>);

impl Output {
    /// Only the first `count` columns.
    pub fn of(statement: &rusqlite::Statement, count: usize) -> Self {
        let columns = statement.columns();
        let describe = |column: rusqlite::Column| {
            (json!(column.name()).to_string(), Declared::of(column.decl_type().unwrap_or_default()))
        };
        Self(columns.take(count).map(describe).collect())
    }

    pub fn object(&self, row: &rusqlite::Row) -> Outcome<String> {
        let mut object = String::new();
        for (index, (name, declared)) in self.0.iter().enumerate() {
            _ = write!(
                object,
                "{}{name}:{}",
                if index == 0 { '{' } else { ',' },
                to_json(row.get_ref(index)?, *declared)
            );
        }
        Ok(object + "}")
    }

    pub fn first_value(&self, row: &rusqlite::Row) -> Outcome<String> {
        Ok(to_json(
            row.get_ref(0)?,
            self.0.first().map_or(Declared::Other, |&(_, declared)| declared),
        ))
    }
}

fn to_json(value: ValueRef, declared: Declared) -> String {
    match (value, declared) {
        (ValueRef::Null, _) => "null".to_owned(),
        (ValueRef::Integer(truth @ (0 | 1)), Declared::Boolean) => (truth == 1).to_string(),
        (ValueRef::Integer(number), _) => number.to_string(),
        (ValueRef::Real(number), _) if number.is_infinite() => {
            format!("{}9e999", if number < 0.0 { "-" } else { "" })
        }
        (ValueRef::Real(number), _) => json!(number).to_string(),
        (ValueRef::Text(text), Declared::Json)
            if serde_json::from_slice::<IgnoredAny>(text).is_ok() =>
        {
            String::from_utf8_lossy(text).into_owned()
        }
        (ValueRef::Text(text), _) => json!(String::from_utf8_lossy(text)).to_string(),
        (ValueRef::Blob(bytes), _) => format!(
            "\"\\\\x{}\"",
            bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>()
        ),
    }
}

pub fn from_json(json: &RawValue, declared: Declared) -> Outcome<Value> {
    let text = json.get();
    Ok(match (text.as_bytes(), declared) {
        (b"null", _) => Value::Null,
        (_, Declared::Json) | ([b'{' | b'[', ..], _) => Value::Text(text.to_owned()),
        (b"true" | b"false", _) => Value::Integer((text == "true").into()),
        ([b'"', ..], _) => {
            let text: String = serde_json::from_str(text)
                .map_err(|error| Fault::Invalid.because(error.to_string()))?;
            text.strip_prefix("\\x")
                .filter(|_| declared == Declared::Blob)
                .and_then(from_hex)
                .map_or(Value::Text(text), Value::Blob)
        }
        _ => number(text),
    })
}

/// A number that SQLite cannot hold exactly is passed as text, which a `TEXT` column keeps whole.
fn number(text: &str) -> Value {
    let is_exact = |real: &f64| {
        real.is_infinite() || serde_json::to_string(real).is_ok_and(|written| written == text)
    };
    match (text.parse(), text.parse().ok().filter(is_exact)) {
        (Ok(integer), _) => Value::Integer(integer),
        (_, Some(real)) => Value::Real(real),
        _ => Value::Text(text.to_owned()),
    }
}

fn from_hex(text: &str) -> Option<Vec<u8>> {
    (0..text.len())
        .step_by(2)
        .map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok())
        .collect()
}

pub fn of_part(kind: &PartKind, text: Option<String>) -> Value {
    match (kind, text) {
        (_, None) => Value::Null,
        (PartKind::Integer { .. }, Some(text)) => number(&text),
        (PartKind::Boolean, Some(text)) => Value::Integer((text == "true").into()),
        (PartKind::Text | PartKind::OneOf(_), Some(text)) => Value::Text(text),
    }
}
