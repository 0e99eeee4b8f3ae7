//! The guard.

use super::*;

async fn write_songs(nodes: &[&Client], count: usize, song: &str) {
    for (id, node) in (0..count).zip(nodes.iter().cycle()) {
        assert_eq!(node.put(&format!("song?id={id}"), song).await.status, 200);
    }
}

const BAD: &str = r#"{"draft": "panic"}"#;

#[tokio::test]
async fn a_version_whose_hooks_begin_to_fail_is_rolled_back_everywhere_and_once() {
    let site = site(Backend::Redis, "").await;
    let [a, b, c] = nodes(&site).await;
    push(&a, "song_even").await;
    push(&a, "song_wayward").await;
    // Neither node sees enough faults by itself.
    write_songs(&[&b, &c], 12, BAD).await;
    until_live(&[&a, &b, &c], "song_even").await;
    write_songs(&[&a, &b, &c], 30, BAD).await;
    for node in [&a, &b, &c] {
        until("it has noted that", async || history(node).await.len() == 4).await;
        assert_eq!(history(node).await, ["rolled-back", "pushed", "pushed", "dropped"]);
    }
    let why = a.look_at(SONGS).await["history"][0]["why"].take();
    assert_contains(why.as_str().unwrap(), "the store hook of `song` failed in");

    // Its old faults do not count against it when it is pushed again.
    push(&b, "song_wayward").await;
    write_songs(&[&a, &b, &c], 3, BAD).await;
    tokio::time::sleep(millis(2500)).await;
    assert_live(&[&a, &b, &c], "song_wayward").await;
}

#[tokio::test]
async fn faults_that_the_version_before_had_too_or_that_come_late_are_left_to_the_operator() {
    let site = site(Backend::Memory, "").await;
    site.install("song_wayward", "songs");
    let (clock, builder) = (larder::Clock::stopped(), larder::Larder::builder());
    let builder = builder.config(site.path("larder.toml")).data_dir(data_dir_at(site.path("lone")));
    let (_larder, lone) = serve(builder.clock(clock.clone())).await;
    write_songs(&[&lone], 20, BAD).await;
    lone.send("PUT", SONGS, [bytes("song_wayward"), vec![0, 2, 1, b'v']].concat()).await.json();
    write_songs(&[&lone], 20, BAD).await;
    tokio::time::sleep(millis(1500)).await;
    assert_eq!(history(&lone).await, ["pushed", "dropped"]);

    push(&lone, "song_even").await;
    push(&lone, "song_wayward").await;
    clock.advance(minutes(5));
    write_songs(&[&lone], 20, BAD).await;
    tokio::time::sleep(millis(1500)).await;
    assert_live(&[&lone], "song_wayward").await;
}

#[tokio::test]
async fn a_node_that_rolls_back_during_an_outage_leaves_the_others_their_module() {
    let site = site(Backend::Redis, "").await;
    let (a, relay) = relayed(&site, "a").await;
    std::fs::create_dir(site.path("empty")).unwrap();
    let b = Process::start(command(&site, "b").args(["--policies", "empty"])).await;
    until_listed(&a, 2).await;
    push(&a, "song_strict").await;
    push(&a, "song_wayward").await;
    relay.set(Flow::Cut);
    a.until_redis_is("degraded").await;
    for id in 0..12 {
        a.put(&format!("song?id={id}"), BAD).await;
    }
    until_live(&[&a], "song_strict").await;
    relay.set(Flow::Open);
    until_live(&[&b], "song_strict").await;
}
