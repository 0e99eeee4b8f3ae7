//! The reader and its budget alone.

use std::cell::Cell;
use std::sync::Arc;
use std::time::Duration;

use larder_sdk::minutes;

use super::budget::Budget;
use super::pipeline::Pipeline;
use super::preload::Preloader;
use super::reader::Reader;
use crate::engine::testing::{Rig, cached_text, key, until};
use crate::engine::tiers::Tiers;
use crate::model::{Directives, Lifetime, Overrides, Source, Tier};

fn reader(rig: &Rig, own: &Overrides) -> (Reader, Arc<Tiers>) {
    let tiers = rig.tiers("users", own);
    let loader = rig.loader(&tiers);
    let preloader = Arc::new(Preloader::new(loader.clone()));
    rig.origin.put("1", r#"{"name":"old"}"#);
    (
        Reader::new(
            Pipeline { rules: tiers.rules.clone(), tiers: tiers.clone(), loader, preloader },
            None,
        ),
        tiers,
    )
}

#[tokio::test]
async fn a_read_puts_off_an_idle_entrys_end_and_asking_about_it_does_not() {
    let rig = Rig::new();
    let idle = Some(Lifetime::For(minutes(10)));
    let (reader, _) =
        reader(&rig, &Overrides { expire_after_access: idle, ..Overrides::default() });
    reader.read(&key("1"), Directives::default()).await.unwrap();
    rig.clock.advance(minutes(4));
    assert_eq!(reader.end_of(&key("1")).await, Some(rig.clock.now() + minutes(6)));
    reader.read(&key("1"), Directives::default()).await.unwrap();
    assert_eq!(reader.end_of(&key("1")).await, Some(rig.clock.now() + minutes(10)));
}

#[tokio::test]
async fn hits_go_on_while_one_background_refresh_is_held() {
    let rig = Rig::new();
    let own = Overrides {
        expire_after_write: Some(Lifetime::For(minutes(10))),
        early_refresh: Some(minutes(2)),
        ..Overrides::default()
    };
    let (reader, tiers) = reader(&rig, &own);
    reader.read(&key("1"), Directives::default()).await.unwrap();
    rig.origin.put("1", r#"{"name":"new"}"#);
    rig.origin.close();
    rig.clock.advance(minutes(8));
    for _ in 0..3 {
        let answer = reader.read(&key("1"), Directives::default()).await.unwrap();
        assert_eq!(answer.source, Source::Hit(Tier::Memory));
        rig.clock.advance(Duration::from_secs(1));
    }
    rig.origin.open();
    until(|| cached_text(&tiers, "1").unwrap().contains("new")).await;
    assert_eq!(rig.origin.calls(), 2);
}

#[tokio::test]
async fn a_budget_begins_few_fetches_past_its_limit() {
    let begun = Cell::new(0);
    let fetch = |size: usize| {
        begun.set(begun.get() + 1);
        async move { size }
    };
    assert!(Budget::new(1000, 0).fetch(vec![100; 500], 256, fetch, |&size| size).await.is_err());
    assert_eq!(begun.get(), 11);
    let fetched = Budget::new(1000, 0).fetch(vec![2; 500], 256, fetch, |&size| size).await;
    assert_eq!(fetched.unwrap().len(), 500);
}
