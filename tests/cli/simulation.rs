//! `larder policy simulate`, and the traces that it takes.

use std::fs;

use crate::support::*;

async fn simulate(site: &Site, arguments: &str) -> Ran {
    run(&mut shell(site.folder(), &format!("larder policy simulate {arguments}"))).await
}

#[tokio::test]
async fn it_agrees_with_the_live_service_on_a_skewed_trace() {
    let world = World::with_modules(&["music"], "caches.song.max_entries = 100").await;
    let mut random = fastrand::Rng::with_seed(1);
    let keys = Vec::from_iter((0..4000).map(|_| 2000_f64.powf(random.f64()) as u32));
    for key in &keys {
        world.get(&format!("song?id={key}")).await;
    }
    let live = 1.0 - world.origin.loads().len() as f64 / keys.len() as f64;

    // As a Windows editor saves it.
    let text =
        format!("\u{feff}{}", String::from_iter(keys.iter().map(|key| format!("{key} \r\n"))));
    fs::write(
        world.site.path("trace.txt"),
        Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes)),
    )
    .unwrap();
    let result = simulate(&world.site, "policies/music.wasm --trace trace.txt --cache song --json")
        .await
        .json()[0]
        .take();
    // Each process seeds its own hashes, so evictions differ a little.
    assert!(
        (result["hit_ratio"].as_f64().unwrap() - live).abs() < 0.015,
        "{result}, and live {live}"
    );
    assert_eq!(result["reads"], 4000);
}

#[tokio::test]
async fn a_recorded_trace_compares_two_modules_by_loads_and_stale_answers() {
    let world = World::with_modules(&["music"], "caches.song.expire_after_write = '1m'").await;
    world.origin.set("song?id=1", "{\n\"draft\": true}");
    world.get("song?id=1").await;
    let url = format!("http://{}", world.address);
    let mut recorder =
        shell(world.site.folder(), &format!("exec larder record --url {url} >trace.jsonl 2>log"))
            .spawn()
            .unwrap();
    let recorded = || fs::read_to_string(world.site.path("trace.jsonl")).unwrap_or_default();
    until("the recording begins", async || recorded().contains("begin")).await;
    world.send("GET", "/v1/trace", "").await.assert_problem(409, "already being recorded");

    world.get("song?id=1").await;
    world.origin.set("song?id=1", r#"{"draft": true, "title": "Blue"}"#);
    world.clock.advance(minutes(2));
    world.get("song?id=1").await;
    world.set("song?id=2", "{}").await;
    world.get("song?id=2").await;
    world.invalidate(json!({"cache": "song", "entry": {"id": 2}})).await;
    world.origin.set("song?id=2", "[2]");
    world.get("song?id=2").await;
    until("it is all recorded", async || recorded().contains("[2]")).await;
    recorder.kill().await.unwrap();

    // Without the operator's one minute, `music` keeps a song for ten, and misses its change.
    // The other module keeps no draft.
    fs::remove_file(world.site.path("larder.toml")).unwrap();
    let arguments = format!(
        "policies/music.wasm '{}' --trace trace.jsonl --json",
        module("song_strict").display()
    );
    let results = simulate(&world.site, &arguments).await.json();
    let figures = |index: usize| {
        ["reads", "hits", "loads", "stale"].map(|name| results[index][name].as_u64().unwrap())
    };
    assert_eq!([figures(0), figures(1)], [[4, 2, 2, 1], [4, 1, 3, 0]]);
}

#[tokio::test]
async fn readers_of_one_load_get_its_value_and_a_peek_loads_nothing() {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    let line =
        |(op, id)| json!({"op": op, "cache": "song", "key": {"id": id}, "value": [1]}).to_string();
    let lines =
        [("miss", 1), ("miss", 1), ("load", 1), ("read", 1), ("peek", 2), ("peek", 2)].map(line);
    fs::write(site.path("trace.jsonl"), lines.join("\n")).unwrap();
    let result = simulate(&site, "policies/music.wasm --trace trace.jsonl --json").await.json();
    assert_eq!(
        ["reads", "hits", "loads", "stale"].map(|name| result[0][name].clone()),
        [5, 2, 1, 0]
    );
}

#[tokio::test]
async fn it_plots_and_explains_a_trace_that_it_cannot_use() {
    let site = Site::new(Backend::Memory, &["kv", "music"], "").await;
    fs::write(site.path("keys.txt"), "a\nb\nc\nd\n".repeat(10)).unwrap();
    assert_contains(
        &simulate(&site, "policies/kv.wasm --trace keys.txt --plot").await.success(),
        "4   90.00%  ████",
    );
    simulate(&site, "policies/kv.wasm --trace keys.txt --plot sizes.svg").await.success();
    assert_eq!(fs::read_to_string(site.path("sizes.svg")).unwrap().matches("<circle").count(), 3);

    simulate(&site, "policies/music.wasm --trace keys.txt")
        .await
        .assert_failure(1, "with `--cache`");
    simulate(&site, "policies/music.wasm --trace keys.txt --cache song")
        .await
        .assert_failure(1, "line 1: bad key");
    fs::write(site.path("later.jsonl"), r#"{"op": "begin", "version": 2}"#).unwrap();
    simulate(&site, "policies/kv.wasm --trace later.jsonl")
        .await
        .assert_failure(1, "later.jsonl: line 1: a newer Larder");
}
