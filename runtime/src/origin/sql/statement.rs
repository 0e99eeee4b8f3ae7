//! A query whose `:name` parameters are bound to key parts, and never spliced in.

use std::sync::Arc;

use crate::model::text::listed;
use crate::model::{CacheSpec, Key, PartKind, QuerySpec, Returns, ValueKind};
use crate::origin::Fault;
use crate::origin::contract::Outcome;

pub struct Statement {
    /// With numbered parameters.
    pub sql: String,
    /// The part for each parameter.
    parts: Vec<usize>,
    returns: Option<Returns>,
    cache: Arc<CacheSpec>,
}

impl Statement {
    /// `sigil` begins a numbered parameter in the database's dialect.
    pub fn new(query: &QuerySpec, cache: &Arc<CacheSpec>, sigil: char) -> Result<Self, String> {
        if cache.value_kind == ValueKind::Bytes {
            return Err("a `query` gives JSON, and this cache holds bytes".to_owned());
        }
        let (mut sql, mut parts) = (String::new(), Vec::new());
        let mut rest = query.sql.trim_end_matches([';', ' ', '\t', '\r', '\n']);
        while !rest.is_empty() {
            let (token, after) = rest.split_at(token_length(rest));
            match token.strip_prefix(':').filter(|name| name.starts_with(is_name_start)) {
                Some(name) => {
                    parts.push(cache.parts.iter().position(|part| part.name == name).ok_or_else(
                        || {
                            format!(
                                "its query has `:{name}`, but its key parts are: {}",
                                listed(cache.parts.iter().map(|part| &part.name))
                            )
                        },
                    )?);
                    sql += &format!("{sigil}{}", parts.len());
                }
                None => sql += token,
            }
            rest = after;
        }
        Ok(Self { sql, parts, returns: query.returns, cache: cache.clone() })
    }

    pub fn parameter_count(&self) -> usize {
        self.parts.len()
    }

    pub fn parameters(&self, key: &Key) -> Vec<(PartKind, Option<String>)> {
        let texts = key.decode(self.cache.parts.len());
        self.parts
            .iter()
            .map(|&part| {
                (self.cache.parts[part].kind.clone(), texts[part].as_deref().map(String::from))
            })
            .collect()
    }

    pub fn returns(&self, columns: usize) -> Outcome<Returns> {
        match (self.returns, columns) {
            (_, 0) => {
                Err(Fault::Misconfigured
                    .because("the query returns no columns; it must be a SELECT"))
            }
            (Some(Returns::Value), 2..) => {
                Err(Fault::Misconfigured.because("with `returns = \"value\"`, select one column"))
            }
            (Some(returns), _) => Ok(returns),
            (None, 1) => Ok(Returns::Value),
            (None, _) => Ok(Returns::Rows),
        }
    }
}

fn is_name_start(c: char) -> bool {
    c.is_ascii_alphabetic() || c == '_'
}

/// Strings, quoted names, comments and casts are taken whole, so that no colon in them counts.
fn token_length(sql: &str) -> usize {
    let through = |start: usize, end: &str| {
        sql[start..].find(end).map_or(sql.len(), |at| start + at + end.len())
    };
    let name_end =
        |is_part: fn(char) -> bool| sql[1..].find(|c| !is_part(c)).map_or(sql.len(), |at| at + 1);
    match sql.as_bytes() {
        [b'\'' | b'"' | b'`', ..] => through(1, &sql[..1]),
        [b'-', b'-', ..] => through(2, "\n"),
        [b'/', b'*', ..] => through(2, "*/"),
        [b':', b':', ..] => 2,
        [b':', ..] => name_end(|c| c.is_ascii_alphanumeric() || "_.".contains(c)),
        [b'$', ..] if sql[name_end(is_name_start)..].starts_with('$') => {
            let tag = name_end(is_name_start) + 1;
            through(tag, &sql[..tag])
        }
        _ => sql.chars().next().map_or(0, char::len_utf8),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_colon_outside_of_quotes_comments_and_casts_begins_a_parameter() {
        let mut rest = "select 'it''s :a', \":b\", $x$ :c $x$, é::text /* :d */ from t where r=:role -- :e\nlimit :page.limit";
        let mut parameters = Vec::new();
        while !rest.is_empty() {
            let token;
            (token, rest) = rest.split_at(token_length(rest));
            parameters
                .extend(token.strip_prefix(':').filter(|name| name.starts_with(is_name_start)));
        }
        assert_eq!(parameters, ["role", "page.limit"]);
    }
}
