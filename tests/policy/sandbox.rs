//! A policy cannot hurt the host.

use crate::support::*;

const MISCHIEF: [(&str, &str); 5] = [
    ("loop", "`limits.hook_timeout`"),
    ("panic", "out of tea"),
    ("overflow", "stack exhausted"),
    ("bomb", "`limits.max_guest_memory`"),
    ("giant", "`limits.max_value_size`"),
];

/// Leaves time to build a giant reply on a busy machine.
const PATIENT: &str = "limits.hook_timeout = '1s'";

#[tokio::test]
async fn a_failing_key_hook_fails_only_its_request() {
    let world = World::with_modules(&["hostile"], PATIENT).await;
    for (how, cause) in MISCHIEF {
        let reply = world.get(&format!("bad-key?how={how}")).await;
        reply.assert_problem(500, "the key hook of policy `hostile.wasm`");
        reply.assert_problem(500, cause);
        assert_eq!(world.get("bad-key?how=kindly").await.status, 200);
    }
}

#[tokio::test]
async fn a_failing_store_hook_returns_the_value_unstored() {
    let world = World::with_modules(&["hostile"], PATIENT).await;
    for (how, _) in MISCHIEF {
        let key = format!("bad-store?how={how}");
        let reply = world.get(&key).await;
        assert_eq!(reply.text(), Origin::usual_value(&key));
        assert_eq!(reply.cache_status(), "larder; fwd=miss; detail=hook-failed");
        assert!(!world.has(&key).await);
    }
    world.set("bad-store?how=kindly", "1").await;
}

#[tokio::test]
async fn a_failing_refresh_hook_serves_the_value_until_it_expires() {
    let world = World::with_modules(&["hostile"], "defaults.expire_after_write = '1m'").await;
    for how in ["loop", "panic", "overflow", "bomb"] {
        let key = format!("bad-refresh?how={how}");
        world.set(&key, "1").await;
        assert_eq!(world.get(&key).await.text(), "1");
        world.clock.advance(minutes(1));
        assert_eq!(world.get(&key).await.text(), Origin::usual_value(&key));
    }
    assert_eq!(world.figure("bad-refresh", "/counters/hook_faults").await, 4);
}

#[tokio::test]
async fn a_failing_fallback_hook_leaves_the_origins_error() {
    let world = World::with_modules(&["hostile"], PATIENT).await;
    for (how, _) in MISCHIEF {
        let key = format!("bad-fallback?how={how}");
        world.origin.set_status(&key, 500);
        world.get(&key).await.assert_problem(502, "answered 500");
    }
}

#[tokio::test]
async fn a_hook_that_keeps_timing_out_is_suspended_alone() {
    let world = World::with_modules(&["hostile"], "").await;
    for _ in 0..3 {
        world.get("bad-key?how=loop").await.assert_problem(500, "time limit");
    }
    world.get("bad-key?how=loop").await.assert_problem(500, "suspended");
    world.set("bad-store?how=kindly", "1").await;
}

#[tokio::test]
async fn a_module_that_misbehaves_while_loading_harms_only_itself() {
    let world = World::with_modules(&["kv"], PATIENT).await;
    world.set("kv?key=a", "1").await;
    let described = MISCHIEF.map(|(how, cause)| (format!("describe_{how}"), cause));
    for (module, cause) in
        described.into_iter().chain([("unknown_import".to_owned(), "wasi_snapshot_preview1")])
    {
        world.install(&module, "kv").await;
        assert_contains(&world.error_of("kv.wasm").await.unwrap(), cause);
        assert_eq!(world.get("kv?key=a").await.text(), "1");
    }
}

#[tokio::test]
async fn a_module_past_the_size_limit_is_refused() {
    let world = World::with_modules(&["kv", "music"], "limits.max_module_size = '80 KiB'").await;
    assert_contains(&world.error_of("music.wasm").await.unwrap(), "`limits.max_module_size`");
    world.set("kv?key=a", "1").await;
}

#[tokio::test]
async fn a_trivial_hook_never_times_out_after_idling() {
    let world = World::with_modules(&["music"], "limits.hook_timeout = '20ms'").await;
    for _ in 0..3 {
        world.set("artist-pages?artist=1&page=1&locale=EN", "1").await;
        // The idling is the subject here: many times the hook's limit, in real time.
        tokio::time::sleep(millis(200)).await;
    }
}

#[tokio::test]
async fn hooks_judge_the_largest_value() {
    let world = World::with_modules(&["music"], "").await;
    let song = format!(r#"{{"lyrics": "{}", "stable": false}}"#, "la".repeat((4 << 20) - 20));
    assert_eq!(
        world.put("song?id=7", song).await.json(),
        json!({"stored": false, "reason": "rejected"})
    );
}
