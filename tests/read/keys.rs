//! Keys never collide, and an invalidation covers what it names and no more.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::support::*;

on_every_backend!(
    keys_never_collide_whatever_their_parts_hold,
    null_and_its_lookalikes_are_different_keys,
    matching_takes_text_literally,
    matching_two_parts_needs_both_and_stays_in_its_partition,
    key_hooks_apply_to_invalidation,
    all_empties_every_shape_and_no_other_cache,
    one_bad_target_refuses_the_whole_list,
    a_tag_reaches_every_cache_and_only_its_entries,
    a_write_or_invalidation_clears_dependents,
    keys_are_listed_in_pages,
);
core_on_clusters!(all_empties_every_shape_and_no_other_cache, keys_are_listed_in_pages);

fn escaped(text: &str) -> String {
    utf8_percent_encode(text, NON_ALPHANUMERIC).to_string()
}

/// Writes each key with a value of its own, and checks that each still has it.
async fn fill_distinct(world: &World, keys: &[impl AsRef<str>]) {
    for (index, key) in keys.iter().enumerate() {
        world.set(key.as_ref(), index.to_string()).await;
    }
    for (index, key) in keys.iter().enumerate() {
        assert_eq!(world.peek(key.as_ref()).await, Some(index.to_string()), "{}", key.as_ref());
    }
}

async fn survivors<'a>(world: &World, keys: &[&'a str]) -> Vec<&'a str> {
    let mut cached = Vec::new();
    for &key in keys {
        if world.has(key).await {
            cached.push(key);
        }
    }
    cached
}

async fn keys_never_collide_whatever_their_parts_hold(backend: Backend) {
    let world = World::start(backend, "").await;
    let mut keys = Vec::new();
    for mark in [",", ":", "%", "%3A", "{}", "\0", " ", "+", "\n", "é"].map(escaped) {
        keys.extend([format!("pair?a=a{mark}b&b=c"), format!("pair?a=a&b=b{mark}c")]);
        keys.extend([
            format!("menu?shop=a{mark}b&locale=c&device="),
            format!("menu?shop=a&locale=b{mark}c&device="),
        ]);
    }
    fill_distinct(&world, &keys).await;
}

async fn null_and_its_lookalikes_are_different_keys(backend: Backend) {
    let world = World::start(backend, "").await;
    let keys = [
        "artists",
        "artists?filter=",
        "artists?filter=%3Cnull%3E",
        "artists?filter=null",
        "artists?filter=%25null",
    ];
    fill_distinct(&world, &keys).await;
    world.invalidate(json!({"cache": "artists", "entry": {"filter": null}})).await;
    assert_eq!(survivors(&world, &keys).await, keys[1..]);
}

async fn matching_takes_text_literally(backend: Backend) {
    let world = World::start(backend, "").await;
    let keys = [
        "menu?shop=a&device=tv&locale=*",
        "menu?shop=a&device=tv&locale=e%5Bn%5D",
        "menu?shop=a&device=tv",
        "menu?shop=a&device=tv&locale=en",
        "menu?shop=a&device=tv&locale=",
    ];
    fill_distinct(&world, &keys).await;
    for (index, locale) in [json!("*"), json!("e[n]"), Value::Null].into_iter().enumerate() {
        world.invalidate(json!({"cache": "menu", "partition": {"shop": "a"}, "matching": {"locale": locale}})).await;
        assert_eq!(survivors(&world, &keys).await, keys[index + 1..]);
    }
    world.invalidate(json!({"cache": "menu", "partition": {"shop": "*"}})).await;
    assert_eq!(survivors(&world, &keys).await, keys[3..]);
}

async fn matching_two_parts_needs_both_and_stays_in_its_partition(backend: Backend) {
    let world = World::start(backend, "").await;
    let keys = [
        "menu?shop=a&locale=en&device=tv",
        "menu?shop=a&locale=en&device=phone",
        "menu?shop=a&locale=de&device=tv",
        "menu?shop=b&locale=en&device=tv",
    ];
    fill_distinct(&world, &keys).await;
    let matching = json!({"locale": "en", "device": "tv"});
    world
        .invalidate(json!({"cache": "menu", "partition": {"shop": "a"}, "matching": matching}))
        .await;
    assert_eq!(survivors(&world, &keys).await, keys[1..]);
    world.invalidate(json!({"cache": "menu", "partition": {"shop": "a"}})).await;
    assert_eq!(survivors(&world, &keys).await, keys[3..]);
}

async fn key_hooks_apply_to_invalidation(backend: Backend) {
    let world = World::start(backend, "").await;
    let key = "artist-pages?artist=3&page=0&locale=en";
    for target in [
        json!({"cache": "artist-pages", "entry": {"artist": 3, "page": 0, "locale": "EN"}}),
        json!({"cache": "artist-pages", "partition": {"artist": 3}, "matching": {"locale": "EN"}}),
    ] {
        world.get("artist-pages?artist=3&page=0&locale=En").await;
        assert!(world.has(key).await);
        world.invalidate(target).await;
        assert!(!world.has(key).await);
    }
    assert_eq!(world.origin.loads(), [key, key]);
}

async fn all_empties_every_shape_and_no_other_cache(backend: Backend) {
    let world = World::start(backend, "").await;
    let entries = [
        ("pair?a=1&b=2", "1"),
        ("app-settings", "1"),
        ("artist-pages?artist=3&page=0&locale=en", "1"),
        ("new-videos?page=1", "1"),
        ("follow?artist=3&account=1", "true"),
        ("reaction?song=7&account=1", "\"like\""),
        ("kv?key=a", "1"),
        ("country?code=nz", "1"),
        ("pair-extra", "1"),
    ];
    for (key, value) in entries {
        world.set(key, value).await;
    }
    let keys = entries.map(|(key, _)| key);
    for (index, key) in keys.iter().enumerate() {
        world.invalidate(json!({"cache": key.split('?').next(), "all": true})).await;
        assert_eq!(survivors(&world, &keys).await, keys[index + 1..]);
    }
    world.set("pair?a=1&b=2", "2").await;
    assert!(world.has("pair?a=1&b=2").await);
}

async fn one_bad_target_refuses_the_whole_list(backend: Backend) {
    let world = World::start(backend, "").await;
    world.set("song?id=7", "1").await;
    for (bad, status, detail) in [
        (json!({"cache": "songs", "all": true}), 404, "did you mean `song`?"),
        (json!({"cache": "song", "entry": {"id": "x"}}), 400, "`id` must be an integer"),
        (json!({"cache": "song", "partition": {"id": 7}}), 400, "no partitions"),
        (
            json!({"cache": "artist-pages", "partition": {"artist": 3}, "matching": {"page": 0}}),
            400,
            "not a matchable part",
        ),
        (
            json!({"cache": "artist-pages", "partition": {"artist": 3}, "matching": null}),
            400,
            "an object of key parts",
        ),
        (
            json!({"cache": "artist-pages", "matching": {"locale": "en"}}),
            400,
            "`artist` (integer) is missing",
        ),
        (json!({"cache": "song"}), 400, "one of `entry`, `partition` and `all`"),
        (json!({"cache": "song", "all": false}), 400, "one of `entry`, `partition` and `all`"),
        (json!({"cache": "song", "tag": "a"}), 400, "a `tag` alone"),
        (json!({"tags": "a"}), 400, "unknown field `tags`"),
    ] {
        let reply =
            world.post("/v1/invalidate", json!([{"cache": "song", "entry": {"id": 7}}, bad])).await;
        reply.assert_problem(status, detail);
        assert!(world.has("song?id=7").await);
    }
}

async fn a_tag_reaches_every_cache_and_only_its_entries(backend: Backend) {
    let world = World::start(backend, "").await;
    let keys = ["price?sku=a", "plain?group=1&id=1", "price?sku=b", "price?sku=c"];
    for (key, tags) in keys.iter().zip([
        json!(["x", "brand:4"]),
        json!(["brand:4"]),
        json!(["brand:44"]),
        json!([]),
    ]) {
        world.set(key, json!({"tags": tags}).to_string()).await;
    }
    world.invalidate(json!({"tag": "brand:*"})).await;
    assert_eq!(survivors(&world, &keys).await, keys);
    world.invalidate(json!({"tag": "brand:4"})).await;
    assert_eq!(survivors(&world, &keys).await, keys[2..]);
}

async fn a_write_or_invalidation_clears_dependents(backend: Backend) {
    let world = World::start(backend, "").await;
    let dependent = "plain?group=1&id=1";
    world.set(dependent, "1").await;
    world.set("source", "1").await;
    assert!(!world.has(dependent).await);
    world.set(dependent, "2").await;
    assert!(world.has("source").await);
    assert_eq!(world.resp().await.ask("SET source 2 NX").await, Value::Null);
    assert!(world.has(dependent).await);
    assert_eq!(world.delete("source").await.status, 204);
    assert!(!world.has(dependent).await);
}

async fn keys_are_listed_in_pages(backend: Backend) {
    let world = World::start(backend, "").await;
    for page in 0..25 {
        world.set(&format!("artist-pages?artist={}&page={page}&locale=a:b", page % 4), "1").await;
    }
    world.set("song?id=1", "1").await;
    world.invalidate(json!({"cache": "artist-pages", "partition": {"artist": 0}})).await;
    let (mut pages, mut cursor) = (Vec::new(), String::new());
    loop {
        let page = world.look_at(&format!("/v1/caches/artist-pages/keys?limit=5{cursor}")).await;
        let keys = page["keys"].as_array().unwrap();
        assert!(keys.len() < 18 && keys.iter().all(|key| key["locale"] == "a:b"), "{page}");
        pages.extend(keys.iter().map(|key| key["page"].as_i64().unwrap()));
        let Some(next) = page["next"].as_str() else { break };
        cursor = format!("&cursor={next}");
    }
    pages.sort_unstable();
    assert_eq!(pages, (0..25).filter(|page| page % 4 != 0).collect::<Vec<_>>());
    world.clock.advance(minutes(10));
    assert_eq!(world.look_at("/v1/caches/song/keys").await["keys"], json!([]));
}

#[tokio::test]
async fn a_key_of_six_typed_parts_has_one_spelling() {
    let world = World::start(Backend::Memory, "").await;
    let key = "search?text=blue%20sky&page.offset=20&page.limit=10&exact=true&mood=glad&year=1999";
    world
        .get("search?year=01999&mood=glad&exact=TRUE&page.limit=10&page.offset=20&text=Blue+Sky")
        .await;
    assert!(world.get(key).await.is_hit());
    assert_eq!(world.origin.loads(), [key]);
    for (good, bad, detail) in [
        ("blue%20sky", "%20", "its policy refuses `text`: it is blank"),
        ("limit=10", "limit=256", "an integer from 0 to 255"),
        ("glad", "mad", "one of `glad`, `glum`"),
        ("true", "yes", "`true` or `false`"),
        ("year", "yaer", "`yaer` is not a key part"),
        ("year=1999", "year=1&year=1", "given twice"),
        ("&exact=true", "", "`exact` (boolean) is missing"),
        ("blue", "%FF", "not UTF-8"),
    ] {
        world.get(&key.replace(good, bad)).await.assert_problem(400, detail);
    }
}
