//! Caches whose rules use the facts, the previous value and the whole key, some of them wrongly.

use larder_sdk::Scalar;
use larder_sdk::prelude::*;
use larder_sdk::spec::PartKind;
use serde::{Deserialize, Serialize};

/// Its hook gives another key each time that it runs.
#[derive(Key)]
#[key(cache = "cohort", returns = Json)]
struct Cohort {
    #[key(normalize = cohort_of)]
    user: String,
}

fn cohort_of(user: &str) -> String {
    format!("c{}", user.len() % 3)
}

#[derive(Deserialize, Serialize)]
struct PublicUser {
    name: String,
}

#[derive(Key)]
#[key(cache = "public", returns = PublicUser)]
struct Public {
    id: i64,
}

#[derive(Key)]
#[key(cache = "picky", returns = Json)]
struct Picky {
    id: i64,
}

#[derive(Key)]
#[key(cache = "careless", returns = Json)]
struct Careless {
    how: String,
}

#[derive(Key)]
#[key(cache = "counter", returns = i64)]
struct Counter {
    id: i64,
}

#[derive(Key)]
#[key(cache = "hot", returns = Json)]
struct Hot {
    id: i64,
}

#[derive(Key)]
#[key(cache = "ping", returns = Json)]
struct Ping {
    id: i64,
}

#[derive(Key)]
#[key(cache = "pong", returns = Json)]
struct Pong {
    id: i64,
}

/// Three letters, in either case.
struct Code(String);

impl Scalar for Code {
    fn kind() -> PartKind {
        PartKind::Text
    }

    fn to_text(&self) -> String {
        self.0.clone()
    }

    fn from_text(text: &str) -> Result<Self, String> {
        (text.len() == 3)
            .then(|| Self(text.to_uppercase()))
            .ok_or_else(|| "a code has three letters".into())
    }
}

#[derive(Key)]
#[key(cache = "ticket", returns = Json)]
struct Ticket {
    code: Code,
}

fn careless() -> Cache<Careless> {
    Careless::cache()
        .rewrite(|key, value| match &*key.how {
            "panic" => panic!("cannot redact"),
            "clock" => json!(std::time::SystemTime::now().elapsed().is_ok()),
            _ => value,
        })
        .decide(|new| {
            Decision::store().expire_after((new.key.how == "ages").then(|| days(1_000_000)))
        })
}

#[policy]
fn choosy() -> Policy {
    Policy::new()
        .cache(Cohort::cache())
        .cache(Public::cache().enforce_returns())
        .cache(Picky::cache().remember_absence(minutes(1)).cache_if(|_| false))
        .cache(careless())
        .cache(Counter::cache().merge(|more, old| more + old.value))
        .cache(
            Hot::cache()
                .count_hits()
                .refresh_if(|_, entry| entry.age > minutes(1) && entry.hits() >= 3),
        )
        .cache(Ping::cache().invalidates_by_key(|key| [Target::from(&Pong { id: key.id })]))
        .cache(Pong::cache().invalidates_by_key(|key| [Target::from(&Ping { id: key.id })]))
        .cache(Ticket::cache())
}
