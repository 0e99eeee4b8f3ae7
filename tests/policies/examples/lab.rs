//! The features that the example policies leave out.

use larder_sdk::Cache;
use larder_sdk::prelude::*;

#[derive(Key)]
#[key(cache = "pair", returns = Json)]
pub struct Pair {
    a: String,
    b: String,
}

#[derive(Key)]
#[key(cache = "pair-extra", returns = Json)]
pub struct PairExtra;

#[derive(Key)]
#[key(cache = "menu", returns = Json)]
pub struct Menu {
    #[key(partition)]
    shop: String,
    #[key(matchable)]
    locale: Option<String>,
    #[key(matchable)]
    device: String,
}

#[derive(Parts)]
pub struct Page {
    offset: u32,
    limit: u8,
}

#[derive(Choice, Clone, Copy)]
pub enum Mood {
    Glad,
    Glum,
}

#[derive(Key)]
#[key(cache = "search", returns = Json)]
pub struct Search {
    #[key(normalize = str::to_lowercase, validate = not_blank)]
    text: String,
    page: Page,
    exact: bool,
    mood: Mood,
    year: Option<i16>,
}

fn not_blank(text: &str) -> Result<(), &'static str> {
    if text.trim().is_empty() { Err("it is blank") } else { Ok(()) }
}

#[derive(Key)]
#[key(cache = "rate", returns = Json)]
pub struct Rate {
    id: i64,
}

#[derive(Key)]
#[key(cache = "member", returns = bool)]
pub struct Member {
    #[key(partition)]
    club: i64,
    id: i64,
}

#[derive(Key)]
#[key(cache = "mood", returns = enum Mood)]
pub struct MoodKey {
    #[key(partition)]
    club: i64,
    id: i64,
}

#[derive(Key)]
#[key(cache = "country", returns = Json)]
pub struct Country {
    code: String,
}

#[derive(Key)]
#[key(cache = "source", returns = Json)]
pub struct Source;

/// A cache that every kind of invalidation can reach.
macro_rules! reachable {
    ($name:ident, $cache:literal) => {
        #[derive(Key)]
        #[key(cache = $cache, returns = Json)]
        pub struct $name {
            #[key(partition)]
            group: i64,
            #[key(matchable)]
            id: i64,
        }
    };
}

reachable!(Plain, "plain");
reachable!(Deferred, "deferred");
reachable!(Refreshed, "refreshed");
reachable!(RefreshedBehind, "refreshed-behind");

fn reachable<K: Key<Value = Json>>() -> Cache<K> {
    K::cache().tags(|_, value| value.get("tags").unwrap_or_default()).depends_on::<Source>()
}

fn mood_set(mood: Mood) -> &'static str {
    match mood {
        Mood::Glad => "the-glad",
        Mood::Glum => "the-glum",
    }
}

#[policy]
fn lab() -> Policy {
    let rates = Rate::cache()
        .store_result_if(|rate, _| {
            log::info!("judging rate {}", rate.id);
            true
        })
        .lifetime(|_, rate| rate.get("life_ms").map(millis))
        .fallback_on_failure(|_, failure| json!({"timed_out": *failure == Failure::TimedOut}));
    let members = Member::cache()
        .storage(storage::Membership::TrueOnly)
        .refresh_if(|_, entry| entry.age > minutes(1));
    Policy::new()
        .cache(Pair::cache())
        .cache(PairExtra::cache())
        .cache(Menu::cache())
        .cache(Search::cache())
        .cache(rates)
        .cache(members)
        .cache(MoodKey::cache().storage(storage::EnumSets::named(mood_set)))
        .cache(Country::cache().global())
        .cache(Source::cache())
        .cache(reachable::<Plain>())
        .cache(reachable::<Deferred>().load_in_background(|_| json!("pending")))
        .cache(reachable::<Refreshed>().refresh_if(|_, entry| entry.age > minutes(1)))
        .cache(
            reachable::<RefreshedBehind>()
                .refresh_in_background_if(|_, entry| entry.age > minutes(1)),
        )
}
