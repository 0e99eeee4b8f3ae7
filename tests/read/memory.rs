//! The memory tier's bounds: what it keeps within them, and how large the process gets.

use crate::support::*;

const MIB: u64 = 1 << 20;

/// Sends the commands in pipelines, and returns how many replies were values.
async fn values_among(resp: &mut Resp, commands: impl IntoIterator<Item = String>) -> usize {
    let (commands, mut values) = (Vec::from_iter(commands), 0);
    for chunk in commands.chunks(500) {
        resp.send(&Vec::from_iter(chunk.iter().map(String::as_str))).await;
        values += resp
            .replies(chunk.len())
            .await
            .iter()
            .filter(|reply| reply.is_string() && *reply != "OK")
            .count();
    }
    values
}

fn sets(keys: impl Iterator<Item = u32>, size: usize) -> impl Iterator<Item = String> {
    keys.map(move |key| format!("SET kv:{key} {}", "x".repeat(size)))
}

fn gets(keys: impl Iterator<Item = u32>) -> impl Iterator<Item = String> {
    keys.map(|key| format!("GET kv:{key}"))
}

#[tokio::test]
async fn keys_that_are_read_once_soon_after_they_are_written_hit() {
    for bound in ["caches.kv.max_entries = 1000", "memory.max_size = '200 KiB'"] {
        let world = World::with_modules(&["kv"], bound).await;
        let pairs = sets(100..20_100, 100).zip(gets(0..20_000)).flat_map(<[_; 2]>::from);
        let hits = values_among(&mut world.resp().await, pairs).await;
        assert!(hits >= 16_000, "{bound}: {hits}");
        assert!(world.figure("kv", "/memory/entries").await <= 1300);
    }
}

#[tokio::test]
async fn a_new_or_lower_bound_keeps_the_hot_keys() {
    for (before, eviction) in
        [("1000", "adaptive"), ("'off'", "adaptive"), ("1000", "lru"), ("1000", "lfu")]
    {
        let world =
            World::with_modules(&["kv"], &format!("caches.kv.max_entries = {before}")).await;
        let (mut resp, hot) = (world.resp().await, || gets((0..1000).step_by(20)));
        values_among(
            &mut resp,
            sets(0..1000, 10).chain(gets(0..1000)).chain((0..5).flat_map(|_| hot())),
        )
        .await;
        world
            .reconfigure(&format!("caches.kv = {{ max_entries = 400, eviction = '{eviction}' }}"))
            .await;
        assert_eq!(world.figure("kv", "/memory/entries").await, 400);
        values_among(&mut resp, sets(1000..1100, 10)).await;
        assert_eq!(values_among(&mut resp, hot()).await, 50, "{before}, then {eviction}");
    }
}

#[tokio::test]
async fn a_large_cache_reaches_its_quota_in_steps() {
    for eviction in ["lru", "lfu"] {
        let config = format!("caches.kv = {{ max_entries = 10000, eviction = '{eviction}' }}");
        let world = World::with_modules(&["kv"], &config).await;
        let mut resp = world.resp().await;
        values_among(
            &mut resp,
            sets(0..10_000, 1).chain(gets(0..5000)).chain(sets(10_000..10_001, 1)),
        )
        .await;
        world.until_figure("kv", "/memory/entries", 5001).await;
        assert_eq!(values_among(&mut resp, gets(0..5000)).await, 5000);
    }
}

#[tokio::test]
async fn changed_lifetimes_act_on_the_entries_that_are_there() {
    let world = World::with_modules(&["kv"], "").await;
    values_among(&mut world.resp().await, sets(0..5000, 10)).await;
    world.reconfigure("caches.kv.expire_after_write = '1m'").await;
    world.clock.advance(minutes(2));
    world.until_figure("kv", "/memory/entries", 0).await;
    assert_eq!(world.figure("kv", "/memory/bytes").await, 0);
}

/// A node with a bound of 64 MiB, and a check of how much it has grown since it was idle.
async fn bounded_node(settings: &str) -> (Site, Process, impl Fn(&Process)) {
    let config = format!("resp_listen = 0\nmemory.max_size = '64 MiB'\n{settings}");
    let site = Site::new(Backend::Memory, &["kv", "shop"], &config).await;
    let node = Process::on(&site).await;
    let idle = node.resident_kib();
    (site, node, move |node: &Process| {
        let growth = node.resident_kib().saturating_sub(idle) * 1024;
        assert!(growth <= 96 * MIB, "it has grown by {} MiB", growth / MIB);
    })
}

#[tokio::test]
async fn values_of_every_size_stay_within_the_bound() {
    let (_site, node, check) = bounded_node("").await;
    let (mut resp, mut random) =
        (Resp::connect(node.resp_address()).await, fastrand::Rng::with_seed(1));
    for key in 0..3000 {
        let value = "x".repeat((16.0 * 2_f64.powf(18.0 * random.f64())) as usize);
        if key % 2 == 0 {
            resp.write(format!(
                "*3\r\n$3\r\nSET\r\n$7\r\nkv:{key:04}\r\n${}\r\n{value}\r\n",
                value.len()
            ))
            .await;
            assert_eq!(resp.reply().await, "OK");
        } else {
            node.set(&format!("kv?key={key}"), value).await;
        }
        check(&node);
    }
    assert!(node.figure("kv", "/memory/bytes").await > 48 * MIB);
}

/// With an allocation for each entry, the survivors of each size would pin all its pages.
#[tokio::test]
async fn so_do_sizes_that_shift_while_a_few_of_each_stay_in_use() {
    let (_site, node, check) = bounded_node("caches.kv.max_entries = 1000000").await;
    let (mut resp, mut hot) = (Resp::connect(node.resp_address()).await, Vec::new());
    for (round, size) in (0..).zip([2000, 5000, 12_000, 30_000, 70_000]) {
        let keys = round * 100_000..round * 100_000 + (64 << 20) / size as u32;
        for batch in Vec::from_iter(keys).chunks((16 << 20) / size) {
            values_among(&mut resp, sets(batch.iter().copied(), size)).await;
            hot.extend(batch.iter().step_by(30));
            for few in hot.chunks(20) {
                values_among(&mut resp, gets(few.iter().chain(few).copied())).await;
            }
            check(&node);
        }
    }
}

#[tokio::test]
async fn so_do_long_keys() {
    let (_site, node, check) = bounded_node("caches.kv.max_entries = 1000000").await;
    let writes = (0..30_000).map(|key| format!("SET kv:{key:04000} 1"));
    values_among(&mut Resp::connect(node.resp_address()).await, writes).await;
    check(&node);
}

#[tokio::test]
async fn slow_readers_of_a_large_value_do_not_each_hold_a_copy() {
    let (_site, node, check) = bounded_node("").await;
    node.set("kv?key=large", vec![b'x'; 8 << 20]).await;
    let mut readers = Vec::new();
    for _ in 0..30 {
        let (mut resp, mut http) =
            (Resp::connect(node.resp_address()).await, Resp::connect(node.address).await);
        resp.send(&["GET kv:large"]).await;
        http.write("GET /v1/caches/kv/entry?key=large HTTP/1.1\r\n\r\n").await;
        assert_eq!((&*resp.line().await, &*http.line().await), ("$8388608", "HTTP/1.1 200 OK"));
        readers.push((resp, http));
    }
    check(&node);
}
