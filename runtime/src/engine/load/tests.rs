//! The loader alone, with loads held at the origin's gate.

use std::sync::Arc;

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::limiter::LoadLimiter;
use super::loader::Loader;
use super::request::Load;
use crate::engine::rules::Priority;
use crate::engine::testing::{Rig, cached_text, key, until};
use crate::engine::tiers::Tiers;
use crate::model::{Error, Key, Overrides, Selection, Strength};

fn start(own: &Overrides) -> (Rig, Arc<Tiers>, Loader) {
    let rig = Rig::new();
    let tiers = rig.tiers("users", own);
    let loader = rig.loader(&tiers);
    rig.origin.put("1", r#"{"name":"old"}"#);
    (rig, tiers, loader)
}

fn miss(tiers: &Tiers, id: &str) -> Load<Key> {
    Load::after_miss(key(id), &tiers.rules)
}

async fn load(loader: &Loader, id: &str) -> Result<String, Error> {
    let answer = loader.load_from_origin(&miss(&loader.ends.tiers, id)).await?;
    Ok(String::from_utf8_lossy(&answer.value.unwrap().bytes).into_owned())
}

#[tokio::test]
async fn waiters_share_the_leaders_load_and_its_failure() {
    let (rig, _, loader) = start(&Overrides::default());
    rig.origin.put("2", r#"{"name":"broken"}"#);
    for (id, calls) in [("1", 1), ("2", 2)] {
        rig.origin.close();
        let (answers, ()) = tokio::join!(join_all([(); 3].map(|()| load(&loader, id))), async {
            until(|| loader.state.backlog().waiters == 2).await;
            rig.origin.open();
        });
        assert!(answers.iter().all(|answer| answer.is_ok() == (id == "1")));
        assert_eq!(rig.origin.calls(), calls);
    }
}

#[tokio::test]
async fn a_load_that_a_change_overtakes_is_neither_stored_nor_shared_with_later_readers() {
    let (rig, tiers, loader) = start(&Overrides::default());
    rig.origin.close();
    let (early, late) = tokio::join!(load(&loader, "1"), async {
        until(|| rig.origin.calls() == 1).await;
        rig.origin.put("1", r#"{"name":"new"}"#);
        tiers.memory.invalidate(&Selection::Entry(key("1")), Strength::Hard);
        let (late, ()) = tokio::join!(load(&loader, "1"), async {
            until(|| rig.origin.calls() == 2).await;
            rig.origin.open();
        });
        late
    });
    assert!(early.unwrap().contains("old") && late.unwrap().contains("new"));
    assert!(cached_text(&tiers, "1").unwrap().contains("new"));
}

#[tokio::test]
async fn a_permit_that_is_dropped_goes_to_a_waiter() {
    let (_rig, tiers, loader) = start(&Overrides::default());
    let permit = loader.lead_or_wait(&miss(&tiers, "1")).await.unwrap();
    let (answer, ()) = tokio::join!(load(&loader, "1"), async {
        until(|| loader.state.backlog().waiters == 1).await;
        drop(permit);
    });
    assert!(answer.unwrap().contains("old"));
}

#[tokio::test]
async fn readers_go_first_and_background_loads_get_one_turn_in_four() {
    let (limiter, order) = (Arc::new(LoadLimiter::default()), Mutex::new(String::new()));
    let enter = async |(priority, letter)| {
        let _slot = limiter.enter(priority, 100).await.unwrap();
        order.lock().push(letter);
    };
    let loads = [[(Priority::Background, 'b'); 4], [(Priority::Foreground, 'f'); 4]].concat();
    tokio::join!(join_all(loads.into_iter().map(enter)), async {
        until(|| limiter.queued() == 8).await;
        limiter.set_limit(1);
    });
    assert_eq!(*order.lock(), "fffbfbbb");
}
