//! The rules alone, on a stopped clock.

use std::time::Duration;

use larder_sdk::minutes;

use super::Rules;
use super::freshness::{Priority, Refresh, Wanted};
use crate::engine::testing::{Rig, key};
use crate::model::{Entry, Forwarded, Lifetime, LoadError, Overrides, Value};

fn lasting(lifetime: Duration) -> Overrides {
    Overrides { expire_after_write: Some(Lifetime::For(lifetime)), ..Overrides::default() }
}

fn entry_of(rules: &Rules) -> Entry {
    rules
        .judge_value(&key("1"), Value::new(b"{}"), rules.now(), &Default::default())
        .unwrap()
        .entry
        .unwrap()
}

#[tokio::test]
async fn an_entry_is_live_then_may_stand_in_and_then_is_of_no_use() {
    let rig = Rig::new();
    let rules = rig
        .rules("users", &Overrides { stale_on_failure: Some(minutes(5)), ..lasting(minutes(10)) });
    let entry = entry_of(&rules);
    let after_failure = rules.stand_ins(Forwarded::Miss, &LoadError::failed("down")).unwrap();
    let after_timeout = rules.stand_ins(Forwarded::Miss, &rules.timed_out()).unwrap();
    let accepted = || {
        [Wanted::Live, after_timeout, after_failure]
            .map(|wanted| rules.accepts(wanted, &entry, None, rules.now()))
    };
    for (wait, wanted) in [(9, [true; 3]), (1, [false, false, true]), (5, [false; 3])] {
        rig.clock.advance(minutes(wait));
        assert_eq!(accepted(), wanted);
    }
}

#[tokio::test]
async fn a_reader_that_asked_for_a_reload_gets_no_stand_in_unless_the_settings_say_so() {
    let rules = Rig::new().rules("users", &Overrides::default());
    assert!(rules.stand_ins(Forwarded::Request, &LoadError::failed("down")).is_none());
}

#[tokio::test]
async fn early_refresh_leaves_the_first_half_of_a_life_alone() {
    let rig = Rig::new();
    let tiers =
        rig.tiers("users", &Overrides { early_refresh: Some(minutes(60)), ..lasting(minutes(10)) });
    let (rules, entry) = (&tiers.rules, tiers.memory.unkept(&key("1"), entry_of(&tiers.rules)));
    for (wait, is_due) in [(4, false), (1, true)] {
        rig.clock.advance(minutes(wait));
        let refresh = rules.refresh(&key("1"), &entry, rules.now());
        assert_eq!(refresh == Refresh::Now(Priority::Background), is_due);
    }
}

#[tokio::test]
async fn a_value_has_the_alias_that_the_policy_extracts() {
    let rules = Rig::new().rules("users", &Overrides::default());
    let has = |email| {
        rules.has_alias(
            &key("1"),
            &Value::new(br#"{"email": "a@x"}"#),
            &rules.alias("email", email, []).unwrap().key,
        )
    };
    assert!(has("a@x") && !has("b@x"));
}
