//! Each rule of the `news` example. With Redis, `other` is a second node.

use futures_util::future::join_all;

use crate::support::*;

on_every_backend!(
    an_article_lives_as_its_origin_says,
    a_transaction_keeps_the_facts_of_its_writes,
    an_authors_email_is_neither_stored_nor_served,
    a_lower_version_does_not_replace_a_higher,
    of_racing_versions_the_highest_stays,
    a_change_to_an_article_invalidates_its_old_and_new_section,
    no_page_is_the_first,
    an_empty_array_does_not_replace_headlines,
    unchanged_headlines_live_twice_as_long,
    a_token_expires_when_it_says,
    only_a_slow_report_is_stored,
    the_slowest_report_is_the_last_to_be_evicted,
    a_route_is_one_key_in_either_order,
    a_profile_has_its_own_refresh_rule,
);

const ARTICLE: &str = "article?id=7";
const SPORT: &str = "headlines?section=sport&page=1";
const REPORT: &str = "report?id=0a1b2c3d-0000-4000-8000-00000000000f";

async fn start(backend: Backend) -> (World, Client) {
    let world = World::on(Site::new(backend, &["news"], "").await).await;
    let other = if backend == Backend::Memory { (*world).clone() } else { world.peer().await };
    (world, other)
}

async fn an_article_lives_as_its_origin_says(backend: Backend) {
    let (world, other) = start(backend).await;
    world.origin.set_headers("article?id=1", &[("cache-control", "public, max-age=30")]);
    world.origin.set_headers("article?id=3", &[("cache-control", "no-store")]);
    for id in 1..=3 {
        world.get(&format!("article?id={id}")).await.text();
    }
    for (wait, cached) in [(29, [true, true, false]), (2, [false, true, false]), (570, [false; 3])]
    {
        world.clock.advance(seconds(wait));
        for (id, is_cached) in (1..).zip(cached) {
            assert_eq!(other.has(&format!("article?id={id}")).await, is_cached, "{id}");
        }
    }
}

async fn a_transaction_keeps_the_facts_of_its_writes(backend: Backend) {
    let (world, other) = start(backend).await;
    world
        .with("larder-transaction", "t")
        .with("cache-control", "max-age=7")
        .put(ARTICLE, "{}")
        .await;
    assert_eq!(other.send("POST", "/v1/transactions/t/commit", "").await.status, 204);
    assert!(other.has(ARTICLE).await);
    world.clock.advance(seconds(8));
    assert!(!other.has(ARTICLE).await);
}

async fn an_authors_email_is_neither_stored_nor_served(backend: Backend) {
    let (world, other) = start(backend).await;
    let (whole, public) =
        (r#"{"author_email":"a@example.org","version":1}"#, json!({"version": 1}));
    world.origin.set(ARTICLE, whole);
    assert_eq!(world.get(ARTICLE).await.json(), public);
    assert_eq!(world.with("cache-control", "no-store, no-cache").get(ARTICLE).await.json(), public);
    world.set("article?id=8", whole).await;
    let lease = world.lease("article?id=9").await;
    assert_eq!(other.holding(&lease).put("article?id=9", whole).await.json()["stored"], true);
    for id in 7..=9 {
        other.until_cached(&format!("article?id={id}"), &public.to_string()).await;
    }
}

async fn a_lower_version_does_not_replace_a_higher(backend: Backend) {
    let (world, other) = start(backend).await;
    world.set(ARTICLE, r#"{"version":5}"#).await;
    let refused = other.put(ARTICLE, r#"{"version":4}"#).await.json();
    assert_eq!(refused, json!({"stored": false, "reason": "kept-previous"}));
    world.origin.set(ARTICLE, r#"{"version":3}"#);
    assert_eq!(other.with("cache-control", "no-cache").get(ARTICLE).await.json()["version"], 5);
    let items = [6, 2].map(|version| json!({"key": {"id": 7}, "value": {"version": version}}));
    let written = other.post("/v1/caches/article/set-many", items.into()).await;
    assert_eq!([&written.json()[0]["stored"], &written.json()[1]["stored"]], [true, false]);
    assert_eq!(world.after(&written).get(ARTICLE).await.json()["version"], 6);
}

async fn of_racing_versions_the_highest_stays(backend: Backend) {
    let (world, other) = start(backend).await;
    let (nodes, mut random) = ([&*world, &other], fastrand::Rng::with_seed(14));
    for id in 0..10 {
        let (key, mut versions) = (format!("article?id={id}"), Vec::from_iter(1..=12));
        random.shuffle(&mut versions);
        let write =
            |version: usize| nodes[version % 2].put(&key, json!({"version": version}).to_string());
        assert!(
            join_all(versions.into_iter().map(write)).await.iter().all(|reply| reply.status == 200)
        );
        for node in nodes {
            node.until_cached(&key, r#"{"version":12}"#).await;
        }
    }
}

async fn a_change_to_an_article_invalidates_its_old_and_new_section(backend: Backend) {
    let (world, other) = start(backend).await;
    let pages = ["sport", "arts", "science"].map(|name| format!("headlines?section={name}&page=2"));
    let cached_after = async |change: &str| {
        for page in &pages {
            world.get(page).await.text();
        }
        let changed = if change.is_empty() {
            other.delete(ARTICLE).await
        } else {
            other.put(ARTICLE, change).await
        };
        let node = world.after(&changed);
        join_all(pages.iter().map(|page| node.has(page))).await
    };
    assert_eq!(cached_after(r#"{"section":"sport"}"#).await, [false, true, true]);
    assert_eq!(cached_after(r#"{"section":"arts"}"#).await, [false, false, true]);
    assert_eq!(cached_after("").await, [true, false, true]);
}

async fn no_page_is_the_first(backend: Backend) {
    let (world, other) = start(backend).await;
    world.get("headlines?section=sport").await.text();
    assert!(other.get(SPORT).await.is_hit());
    assert_eq!(world.origin.loads(), [SPORT]);
    other.invalidate(json!({"cache": "headlines", "entry": {"section": "sport"}})).await;
    assert!(!other.has(SPORT).await);
}

async fn an_empty_array_does_not_replace_headlines(backend: Backend) {
    let (world, other) = start(backend).await;
    world.set(SPORT, "[1]").await;
    assert_eq!(other.put(SPORT, "[]").await.json()["stored"], false);
    world.origin.set(SPORT, "[]");
    world.clock.advance(minutes(2));
    assert_eq!(other.get(SPORT).await.text(), "[1]");
    other.invalidate(json!({"cache": "headlines", "all": true})).await;
    assert_eq!(other.get(SPORT).await.text(), "[]");
}

async fn unchanged_headlines_live_twice_as_long(backend: Backend) {
    let (world, other) = start(backend).await;
    for (round, lifetime) in [1, 2, 4, 8, 16, 32, 60, 60].into_iter().enumerate() {
        let node = [&*world, &other][round % 2];
        assert!(!node.get(SPORT).await.is_hit(), "{lifetime}");
        world.clock.advance(minutes(lifetime) - seconds(1));
        assert!(node.has(SPORT).await, "{lifetime}");
        world.clock.advance(seconds(2));
    }
    world.origin.set(SPORT, "[2]");
    world.get(SPORT).await.text();
    world.clock.advance(seconds(61));
    assert!(!world.has(SPORT).await);
}

async fn a_token_expires_when_it_says(backend: Backend) {
    let (world, other) = start(backend).await;
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    world
        .with("larder-lifetime", "1h")
        .set("token?id=a", json!({"expires_at": now + 600}).to_string())
        .await;
    assert_eq!(
        world.put("token?id=b", json!({"expires_at": now - 600}).to_string()).await.json()["stored"],
        false
    );
    assert_eq!(world.resp().await.ask("EXPIRE token:a 3600").await, 1);
    world.clock.advance(minutes(9));
    assert!(other.has("token?id=a").await);
    world.clock.advance(minutes(3));
    assert!(!other.has("token?id=a").await);
}

async fn only_a_slow_report_is_stored(backend: Backend) {
    let (world, other) = start(backend).await;
    let lease = world.lease(REPORT).await;
    let filled = other.holding(&lease).with("larder-load-time", "99ms").put(REPORT, "1").await;
    assert_eq!(filled.json()["reason"], "rejected");
    let (read, held) = world.origin.hold_one(|| world.start_get(REPORT)).await;
    tokio::time::sleep(millis(110)).await;
    drop(held);
    assert_contains(read.await.unwrap().cache_status(), "stored");
    assert!(other.has(&REPORT.replace("0a1b2c3d", "0A1B2C3D")).await);
    other.get("report?id=junk").await.assert_problem(400, "UUID");
}

async fn the_slowest_report_is_the_last_to_be_evicted(backend: Backend) {
    let world =
        World::on(Site::new(backend, &["news"], "caches.report.max_entries = 10").await).await;
    let key = |number: u32| format!("report?id={number:08x}-0000-4000-8000-000000000000");
    for number in 0..60 {
        let took = if number == 5 { "20s" } else { "100ms" };
        world.with("larder-load-time", took).set(&key(number), "1").await;
    }
    for (number, is_in_memory) in [(5, true), (20, false)] {
        let reply = world.with("cache-control", "only-if-cached").get(&key(number)).await;
        assert_eq!(reply.cache_status().ends_with("detail=memory"), is_in_memory, "{number}");
    }
}

async fn a_route_is_one_key_in_either_order(backend: Backend) {
    let (world, other) = start(backend).await;
    world.get("route?from=rome&to=oslo").await.text();
    assert!(other.get("route?from=oslo&to=rome").await.is_hit());
    other.invalidate(json!({"cache": "route", "entry": {"from": "rome", "to": "oslo"}})).await;
    assert!(!other.has("route?from=oslo&to=rome").await);
}

async fn a_profile_has_its_own_refresh_rule(backend: Backend) {
    let (world, other) = start(backend).await;
    world.get(ARTICLE).await.text();
    world.clock.advance(seconds(6));
    assert!(other.get(ARTICLE).await.is_hit());
    assert_contains(
        other.with("larder-profile", "latest").get(ARTICLE).await.cache_status(),
        "fwd=stale",
    );
    other.with("larder-profile", "oldest").get(ARTICLE).await.assert_problem(400, "latest");
    let mut resp = world.resp().await;
    for command in ["LARDER.GET article:7 latest", "LARDER.MGET latest article:7"] {
        let loads = world.origin.loads().len();
        world.clock.advance(seconds(6));
        resp.ask(command).await;
        assert_eq!(world.origin.loads().len(), loads + 1, "{command}");
    }
    resp.assert_refused("LARDER.GET article:7 oldest", "no profile").await;
}
