//! What a read may take, and what counts as one.

use crate::support::*;

on_every_backend!(
    asking_about_a_key_is_no_use_of_it,
    a_batch_past_its_size_is_refused_before_it_is_all_loaded,
    a_lease_cannot_be_renewed_without_end,
);

async fn asking_about_a_key_is_no_use_of_it(backend: Backend) {
    let world = World::start(backend, "caches.kv = { eviction = 'lru', max_entries = 4 }").await;
    let mut resp = world.resp().await;
    for command in ["SET kv:a 1", "SET kv:b 1", "SET kv:c 1", "SET kv:d 1", "MGET kv:c kv:d"] {
        resp.ask(command).await;
    }
    for command in ["TTL kv:a", "EXISTS kv:b", "SET kv:e 1", "PTTL kv:a", "EXISTS kv:a kv:b"] {
        resp.ask(command).await;
    }
    for key in ["kv?key=c", "kv?key=d"] {
        assert_eq!(world.get(key).await.cache_status(), "larder; hit; detail=memory");
    }
}

async fn a_batch_past_its_size_is_refused_before_it_is_all_loaded(backend: Backend) {
    let world = World::start(backend, "limits.max_batch_size = '100 kB'").await;
    let value = json!("x".repeat(20_000)).to_string();
    (0..100).for_each(|id| world.origin.set(&format!("song?id={id}"), &value));
    let keys = (0..100).map(|id| json!({"id": id})).collect();
    world.post("/v1/caches/song/get-many", keys).await.assert_problem(413, "max_batch_size");
    assert!(world.origin.loads().len() < 20, "{}", world.origin.loads().len());
}

/// Reading the last of its rows fails, and so shows a query that was not cut short.
#[tokio::test]
async fn a_batch_or_list_past_its_size_is_refused_before_the_query_ends() {
    for kind in [Kind::Sqlite, Kind::Postgres] {
        let database = Database::start(kind).await;
        let (wide, fault) = match kind {
            Kind::Sqlite => ("hex(zeroblob(50000))", "abs(-9223372036854775807 - id / 200)"),
            _ => ("repeat('x', 100000)", "1 / (id - 200)"),
        };
        database
            .run(&format!(
                "ALTER TABLE users RENAME TO narrow;
                 WITH RECURSIVE n(id) AS (SELECT 1 UNION ALL SELECT id + 1 FROM n WHERE id < 200)
                     INSERT INTO narrow (id) SELECT id FROM n;
                 CREATE VIEW users AS SELECT id, email, role, {wide} AS name, {fault} AS last FROM narrow"
            ))
            .await;
        let config = format!("{}limits.max_batch_size = '1 MB'", database.config());
        let world = World::with_modules(&["accounts"], &config).await;
        let keys = (1..=200).map(|id| json!({"id": id})).collect();
        world.post("/v1/caches/users/get-many", keys).await.assert_problem(413, "max_batch_size");
        world.list("users").await.assert_problem(413, "max_batch_size");
    }
}

async fn a_lease_cannot_be_renewed_without_end(backend: Backend) {
    let world = World::start(backend, "caches.new-videos.load_timeout = '300ms'").await;
    for path in ["/v1/caches/new-videos/lease?page=1", "/v1/caches/new-videos/all/lease"] {
        let holder = world.holding(&world.send("POST", path, "").await);
        until("it has ended", async || holder.send("POST", path, "").await.status == 409).await;
        assert_eq!(world.send("POST", path, "").await.status, 201);
    }
}

#[tokio::test]
async fn nor_can_one_whose_node_has_died() {
    let site = Site::new(Backend::Redis, &["music"], "caches.song.load_timeout = '300ms'").await;
    let (granter, other) = (Process::on(&site).await, Process::on(&site).await);
    let holder = other.holding(&granter.lease("song?id=7").await);
    granter.signal("KILL");
    until("it has ended", async || holder.lease("song?id=7").await.status == 409).await;
}

#[tokio::test]
async fn a_list_that_is_read_on_one_node_stays_in_redis_for_the_others() {
    let config = "caches.users.expire_after_access = '10m'";
    let (world, _database) = shop(Kind::PostgresAndRedis, config).await;
    let redis = world.site.redis();
    world.list("users").await;
    let line = || redis.ask::<String>(&format!("HGET {} %list", redis.key("*:meta:*:users:*")));
    let before = line();
    world.clock.advance(minutes(8));
    assert!(world.list("users").await.is_hit());
    until("Redis has heard of the read", async || line() != before).await;
    world.clock.advance(minutes(8));
    assert!(world.peer().await.list("users").await.is_hit());
}

#[tokio::test]
async fn a_row_that_a_leased_list_lacks_is_loaded_from_an_http_origin() {
    let world = World::start(Backend::Memory, "").await;
    let lease = world.send("POST", "/v1/caches/new-videos/all/lease", "").await;
    let rows = json!([{"key": {"page": 1}, "value": 1}, {"key": {"page": 2}, "value": 2}]);
    world.holding(&lease).send("PUT", "/v1/caches/new-videos/all", rows.to_string()).await.json();
    world.origin.set("new-videos?page=2", "22");
    world.invalidate(json!({"cache": "new-videos", "entry": {"page": 2}})).await;
    assert_eq!(world.list("new-videos").await.json(), json!([1, 22]));
}
