//! Which entries go at `max_entries`.

use crate::support::*;

async fn with_room_for_four(settings: &str) -> World {
    World::with_modules(&["kv"], &format!("[caches.kv]\nmax_entries = 4\n{settings}")).await
}

/// Writes each capital letter, and reads each small one.
async fn play(world: &World, moves: &str) {
    for letter in moves.chars() {
        let key = format!("kv?key={}", letter.to_ascii_lowercase());
        if letter.is_uppercase() { world.set(&key, "1").await } else { _ = world.get(&key).await }
    }
}

async fn held(world: &World) -> String {
    world.look_at("/v1/caches/kv/keys").await["keys"]
        .as_array()
        .unwrap()
        .iter()
        .map(|key| key["key"].as_str().unwrap())
        .collect()
}

#[tokio::test]
async fn each_kind_shrinks_to_its_quota_in_its_own_way() {
    for (settings, kept) in [
        ("eviction = 'lru'", "cde"),
        ("eviction = 'lru'\nkeep_quota = 75", "bcde"),
        ("eviction = 'LFU'", "abe"),
        ("eviction = 'forget'", "e"),
        ("eviction = 'lfu'\nkeep_quota = 0", "e"),
    ] {
        let world = with_room_for_four(settings).await;
        play(&world, "ABCDaaabbcdE").await;
        assert_eq!(held(&world).await, kept, "{settings}");
    }
}

#[tokio::test]
async fn lfu_counts_decay() {
    let world = with_room_for_four("eviction = 'lfu'\nkeep_quota = 25").await;
    play(&world, "AaaaaaaaBbbCDE").await;
    assert_eq!(held(&world).await, "ae");
    play(&world, "FGHhhIJKkkLMN").await;
    assert!(!held(&world).await.contains('a'));
}

#[tokio::test]
async fn remembered_absences_are_bounded() {
    let world = with_room_for_four("remember_absence = '1h'").await;
    for key in (0..20).map(|key| format!("kv?key={key}")) {
        world.holding(&world.lease(&key).await).delete(&key).await;
    }
    assert_eq!(world.figure("kv", "/memory/entries").await, 4);
}
