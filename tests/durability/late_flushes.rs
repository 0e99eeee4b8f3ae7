//! An older write that reaches the origin after a newer one is repaired.

use super::*;

const KEY: &str = "song?id=7";

/// One node's flush of "1" is held back on its way to the origin. Another node then writes "2".
struct Race {
    stalled: Process,
    other: Process,
    to_origin: Relay,
    to_redis: Relay,
    site: Site,
}

impl Race {
    async fn start(settings: &str) -> Self {
        let mut site = Site::new(Backend::Redis, &["music"], "").await;
        site.extend_base("redis.claim_lifetime = '100ms'");
        site.extend_base(&format!(
            "caches.song = {{ write = 'behind', flush_interval = '50ms', {settings} }}"
        ));
        site.write_config("");
        std::fs::copy(site.path("larder.toml"), site.path("other.toml")).unwrap();
        let to_origin = Relay::to(site.origin.address.port()).await;
        let url = format!("http://127.0.0.1:{}/song?id={{id}}", to_origin.port);
        site.write_config(&format!("caches.song.origin.http = '{url}'"));
        let (stalled, to_redis) = Process::relayed(&site).await;
        to_origin.set(Flow::Silent);
        stalled.set(KEY, "1").await;
        until("its write is on its way", async || to_origin.has_received()).await;
        stalled.signal("STOP");
        let other =
            Process::start(Process::command(site.folder()).args(["--config", "other.toml"])).await;
        Self { stalled, other, to_origin, to_redis, site }
    }

    async fn until_origin_has(&self, value: &str) {
        until(&format!("the origin has {value}"), async || self.site.origin.value(KEY) == value)
            .await;
    }

    async fn let_the_older_write_land_last(&self) {
        self.until_origin_has("2").await;
        until("the newer write is settled", async || waiting(&self.other, "song").await == 0).await;
        self.to_origin.set(Flow::Open);
        self.until_origin_has("1").await;
    }
}

#[tokio::test]
async fn when_the_stalled_flush_returns() {
    let race = Race::start("load_timeout = '1s'").await;
    race.other.set(KEY, "2").await;
    race.let_the_older_write_land_last().await;
    race.stalled.signal("CONT");
    race.until_origin_has("2").await;
}

#[tokio::test]
async fn when_redis_lost_the_hold_and_the_flush_never_returns() {
    let race = Race::start("load_timeout = '1m', reconcile_interval = '4s'").await;
    race.other.set(KEY, "2").await;
    race.site.redis().ask::<()>("FLUSHALL");
    race.let_the_older_write_land_last().await;
    race.other.get(KEY).await;
    race.until_origin_has("2").await;
    until("what was loaded meanwhile is gone", async || race.other.get(KEY).await.text() == "2")
        .await;
}

#[tokio::test]
async fn when_redis_lost_the_hold_and_then_that_a_repair_is_needed() {
    let race = Race::start("load_timeout = '1m', sync_interval = '50ms'").await;
    race.other.set(KEY, "2").await;
    race.site.redis().ask::<()>("FLUSHALL");
    race.let_the_older_write_land_last().await;
    until_synced(&race.other, "song").await;
    race.site.redis().ask::<()>("FLUSHALL");
    race.until_origin_has("2").await;
}

#[tokio::test]
async fn when_redis_lost_the_hold_and_is_out_of_reach_as_the_flush_returns() {
    let race = Race::start("load_timeout = '1m'").await;
    race.to_redis.set(Flow::Cut);
    race.site.redis().ask::<()>("FLUSHALL");
    race.other.set(KEY, "2").await;
    race.let_the_older_write_land_last().await;
    race.stalled.signal("CONT");
    race.stalled.until_figure("song", "/counters/flushed", 1).await;
    race.stalled.until_redis_is("degraded").await;
    race.to_redis.set(Flow::Open);
    race.until_origin_has("2").await;
}

/// A node whose write of "2" is not flushed yet.
async fn with_a_write() -> World {
    let mut site = Site::new(Backend::Redis, &["music"], "").await;
    site.extend_base(
        "caches.song = { write = 'behind', flush_interval = '1h', reconcile_interval = '3s' }",
    );
    site.write_config("");
    let world = World::on(site).await;
    world.set(KEY, "2").await;
    world
}

#[tokio::test]
async fn when_it_lands_before_the_newer_one_is_read_back() {
    let world = with_a_write().await;
    world.origin.overwrite_next_change("1");
    world.site.redis().ask::<()>("FLUSHALL");
    until("the newer write is restored, flushed and repaired", async || {
        world.send("POST", "/v1/caches/song/flush", "").await;
        world.origin.value(KEY) == "2"
    })
    .await;
}

#[tokio::test]
async fn but_not_for_ever_against_another_program() {
    let world = with_a_write().await;
    world.site.redis().ask::<()>("FLUSHALL");
    until("the write is restored and flushed", async || {
        world.send("POST", "/v1/caches/song/flush", "").await;
        !world.site.redis().keys("*:settled:*").is_empty()
    })
    .await;
    let (redis, writes) = (world.site.redis(), world.site.redis().key("*:writes:*"));
    let record = || redis.ask::<Option<String>>(&format!("HGET {writes} record:7"));
    until("Redis is done with it", async || {
        // A flush that holds the record has yet to read its row back.
        if world.origin.value(KEY) == "2" && record().is_some_and(|text| !text.contains("holder")) {
            world.origin.set(KEY, "3");
        }
        record().is_none()
    })
    .await;
    world.origin.set(KEY, "3");
    flush(&world, "song").await;
    assert_eq!(world.get(KEY).await.text(), "3");
}

#[tokio::test]
async fn when_a_list_has_loaded_it_beside_the_newer_entry() {
    let config = "caches.new-videos = { write = 'behind', flush_interval = '1h', reconcile_interval = '1h' }";
    let (world, key) = (World::start(Backend::Redis, config).await, "new-videos?page=1");
    // After a loss, an older flush may still be under way.
    world.set(key, "0").await;
    world.site.redis().ask::<()>("FLUSHALL");
    until("the write is restored", async || !world.site.redis().keys("*:due:*").is_empty()).await;
    world.put(key, "2").await.json();
    flush(&world, "new-videos").await;

    let lease = world.send("POST", "/v1/caches/new-videos/all/lease", "").await;
    let older = json!([{"key": {"page": 1}, "value": 1}]).to_string();
    world.holding(&lease).send("PUT", "/v1/caches/new-videos/all", older).await.json();
    world.site.redis().ask::<()>(&format!("ZADD {} 0 1", world.site.redis().key("*:settled:*")));
    world
        .reconfigure(&config.replace("reconcile_interval = '1h'", "reconcile_interval = '1s'"))
        .await;
    until("the older write is gone", async || world.get(key).await.text() == "2").await;
}

#[tokio::test]
async fn while_reloads_come_more_often_than_reconciliations() {
    let world = with_a_write().await;
    flush(&world, "song").await;
    // The flush at start may have taken it, and must have read it back.
    until("it is settled", async || waiting(&world, "song").await == 0).await;
    world.origin.set(KEY, "1");
    let mut size = 1000;
    until("the origin is repaired", async || {
        size += 1;
        world.site.write_config(&format!("caches.song.max_entries = {size}"));
        until("it is reloaded", async || {
            world.look_at("/v1/caches/song").await["settings"]["max_entries"] == size
        })
        .await;
        world.origin.value(KEY) == "2"
    })
    .await;
}

#[tokio::test]
async fn and_a_newer_flush_that_outlives_its_hold_revives_no_older_write() {
    let mut site = Site::new(Backend::Redis, &["music"], "").await;
    let to_origin = Relay::to(site.origin.address.port()).await;
    let url = format!("http://127.0.0.1:{}/song?id={{id}}", to_origin.port);
    site.extend_base(
        "caches.song = { write = 'behind', flush_interval = '1h', sync_interval = '50ms' }",
    );
    site.write_config(&format!("caches.song.origin.http = '{url}'"));
    let (node, mut other) = (Process::on(&site).await, Process::on(&site).await);
    node.set(KEY, "1").await;
    flush_and_sync(&node, "song").await;
    other.set(KEY, "2").await;
    other.signal("KILL");
    other.exit_status().await;

    to_origin.set(Flow::Silent);
    let lose_the_hold = async {
        let (redis, writes) = (site.redis(), site.redis().key("*:writes:*"));
        let record = || redis.ask::<Option<String>>(&format!("HGET {writes} record:7"));
        until("it is held", async || record().unwrap().contains("holder")).await;
        redis.ask::<()>("FLUSHALL");
        until("the node has offered its copy", async || record().is_some()).await;
        to_origin.set(Flow::Open);
    };
    tokio::join!(flush(&node, "song"), lose_the_hold);
    flush(&node, "song").await;
    assert_eq!(site.origin.value(KEY), "2");
}
