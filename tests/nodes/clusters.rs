//! Redis Cluster: shards, discovery, failover and resharding.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use super::*;

fn values_on(server: &Daemon) -> Vec<String> {
    ask(server, "KEYS *:value:*").unwrap()
}

/// As `redis-cli --cluster reshard` does, a few keys at a time.
async fn move_slot(servers: &[Daemon], slot: u16, from: usize, to: usize) {
    let [from_id, to_id] =
        [from, to].map(|index| ask::<String>(&servers[index], "CLUSTER MYID").unwrap());
    ask::<()>(&servers[to], &format!("CLUSTER SETSLOT {slot} IMPORTING {from_id}")).unwrap();
    ask::<()>(&servers[from], &format!("CLUSTER SETSLOT {slot} MIGRATING {to_id}")).unwrap();
    loop {
        tokio::time::sleep(millis(20)).await;
        let keys: Vec<String> =
            ask(&servers[from], &format!("CLUSTER GETKEYSINSLOT {slot} 2")).unwrap();
        if keys.is_empty() {
            break;
        }
        let migrate =
            format!("MIGRATE 127.0.0.1 {}  0 5000 KEYS {}", servers[to].port, keys.join(" "));
        ask::<()>(&servers[from], &migrate).unwrap();
    }
    for server in [&servers[to], &servers[from]].into_iter().chain(servers) {
        // A master that has lost its last slot is now a replica.
        _ = ask::<()>(server, &format!("CLUSTER SETSLOT {slot} NODE {to_id}"));
    }
}

fn slots_in_use(server: &Daemon) -> Vec<u16> {
    let heads: Vec<String> = ask(server, "KEYS *:head:*").unwrap();
    heads.iter().map(|head| ask(server, &format!("CLUSTER KEYSLOT {head}")).unwrap()).collect()
}

async fn until_every_shard_takes_writes(node: &Client, value: &str) {
    for key in 0..64 {
        until("the write is taken", async || {
            node.put(&format!("kv?key={key}"), value).await.status == 200
        })
        .await;
    }
}

#[tokio::test]
async fn no_change_is_refused_or_lost_while_slots_move() {
    let site = Site::new(Backend::Cluster, &["kv", "shop"], "redis.timeout = '2s'").await;
    let (a, b) = (Process::on(&site).await, Process::on(&site).await);
    let (servers, is_moved) = (&site.redis().servers, AtomicBool::new(false));
    until_every_shard_takes_writes(&a, "0").await;
    assert!(servers.iter().all(|server| !values_on(server).is_empty()));
    site.redis().ask::<()>("SET {b}old 1");

    let moving = async {
        for slot in slots_in_use(&servers[0]) {
            move_slot(servers, slot, 0, 1).await;
        }
        is_moved.store(true, SeqCst);
    };
    let change = async |worker: usize| {
        for round in (0..).take_while(|_| !is_moved.load(SeqCst)) {
            let (key, price) =
                (format!("kv?key={}", worker * 16 + round % 16), format!("price?sku={worker}"));
            let written = a.put(&key, round.to_string()).await;
            assert_eq!(written.json()["stored"], true);
            assert!(
                b.after(&written).peek(&key).await.is_none_or(|value| value == round.to_string())
            );
            a.set(&price, json!({"tags": [worker.to_string()]}).to_string()).await;
            b.invalidate(json!({"tag": worker.to_string()})).await;
            assert!(!b.has(&price).await);
            a.invalidate(json!({"raw_key": "{b}old"})).await;
        }
    };
    tokio::join!(moving, futures_util::future::join_all((0..4).map(change)));
    assert!(values_on(&servers[0]).is_empty());
    let fresh = Process::on(&site).await;
    for key in 0..64 {
        assert_eq!(fresh.get(&format!("kv?key={key}")).await.cache_status(), REDIS);
    }
}

#[tokio::test]
async fn a_read_does_not_wait_out_a_long_move_and_a_write_does() {
    let site =
        Site::new(Backend::Cluster, &["music"], "redis = { timeout = '1s', shards = 1 }").await;
    let (node, servers) = (Process::on(&site).await, &site.redis().servers);
    let (slot, first) = (slots_in_use(&servers[1])[0], site.redis().ask::<String>("CLUSTER MYID"));
    ask::<()>(&servers[1], &format!("CLUSTER SETSLOT {slot} MIGRATING {first}")).unwrap();
    let writer = Client::clone(&node);
    let writing = tokio::spawn(async move { writer.put("song?id=1", "1").await });
    node.until_redis_is("degraded").await;
    assert_eq!(node.get("song?id=2").await.status, 200);
    assert!(!writing.is_finished());
    move_slot(servers, slot, 1, 0).await;
    assert_eq!(writing.await.unwrap().json()["stored"], true);
}

#[tokio::test]
async fn writes_resume_when_the_only_seed_dies_and_the_cluster_fails_over() {
    let mut site = Site::new(Backend::Cluster, &["kv"], "").await;
    site.redis_mut().add_replica(0).await;
    let node = Process::on(&site).await;
    until_every_shard_takes_writes(&node, "1").await;
    site.redis_mut().servers[0].kill();
    ask::<()>(&site.redis().servers[3], "CLUSTER FAILOVER TAKEOVER").unwrap();
    until_every_shard_takes_writes(&node, "2").await;
}

#[tokio::test]
async fn writes_go_on_when_the_seed_in_use_is_removed() {
    let mut site = Site::new(Backend::Memory, &["kv"], "").await;
    let mut redis = Redis::cluster(3, "cluster-require-full-coverage no").await;
    redis.add_replica(1).await;
    site.extend_base(&format!("redis.cluster = ['127.0.0.1:{}']", redis.servers[3].port));
    site.write_config("");
    let node = Process::on(&site).await;
    until_every_shard_takes_writes(&node, "1").await;
    let seed: String = ask(&redis.servers[3], "CLUSTER MYID").unwrap();
    redis.servers[..3]
        .iter()
        .for_each(|server| ask(server, &format!("CLUSTER FORGET {seed}")).unwrap());
    ask::<()>(&redis.servers[3], "CLUSTER RESET").unwrap();
    move_slot(&redis.servers[..3], slots_in_use(&redis.servers[0])[0], 0, 2).await;
    until_every_shard_takes_writes(&node, "2").await;
}

#[tokio::test]
async fn a_certificate_may_name_the_seed_while_the_cluster_gives_addresses() {
    let certificate = Certificate::naming("DNS:localhost");
    let (file, key) = (certificate.file.display(), certificate.key.display());
    let tls = format!(
        "tls-port PORT\ntls-cert-file {file}\ntls-key-file {key}\ntls-ca-cert-file {file}\ntls-cluster yes\ntls-auth-clients no"
    );
    let redis = Redis::cluster(2, &tls).await;
    let port = &redis.ask::<Vec<String>>("CONFIG GET tls-port")[1];
    let config = format!(
        "redis = {{ cluster = ['rediss://localhost:{port}'], ca_file = '{file}', timeout = '20s' }}"
    );
    let site = Site::new(Backend::Memory, &["kv"], &config).await;
    until_every_shard_takes_writes(&*Process::on(&site).await, "1").await;
    assert!(redis.servers.iter().all(|server| !values_on(server).is_empty()));
}

#[tokio::test]
async fn each_of_eight_masters_holds_its_share_of_64_shards() {
    let redis = Redis::cluster(8, "").await;
    let config = format!("redis = {{ {}, shards = 64, timeout = '20s' }}", redis.config);
    let site = Site::new(Backend::Memory, &["kv"], &config).await;
    let (a, b) = (Process::on(&site).await, Process::on(&site).await);
    assert!(redis.servers.iter().all(|server| slots_in_use(server).len() == 8));
    for value in ["1", "2"] {
        for key in (0..64).map(|key| format!("kv?key={key}")) {
            assert_eq!(b.after(&a.put(&key, value).await).get(&key).await.text(), value);
        }
    }
    assert_eq!(
        b.look_at("/v1/caches/kv/keys?limit=100").await["keys"].as_array().unwrap().len(),
        64
    );

    for server in &redis.servers {
        values_on(server).iter().for_each(|key| ask(server, &format!("SET {key} edited")).unwrap());
        let trackers = ask::<String>(server, "INFO clients").unwrap();
        assert_contains(&trackers, "tracking_clients:2\r");
    }
    for key in 0..64 {
        a.until_cached(&format!("kv?key={key}"), "edited").await;
    }
    let legacy = |key| {
        redis
            .servers
            .iter()
            .filter(move |server| ask::<()>(server, &format!("SET old:{key} 1")).is_ok())
            .count()
    };
    assert_eq!((0..20).map(legacy).sum::<usize>(), 20);
    a.invalidate(json!({"raw_family": "old"})).await;
    assert!(
        redis
            .servers
            .iter()
            .all(|server| ask::<Vec<String>>(server, "KEYS old:*").unwrap().is_empty())
    );
}

#[tokio::test]
async fn nodes_that_disagree_on_the_shards_refuse_to_join() {
    for (first, second, count) in
        [("", "shards = 64", 16), ("shards = 64", "", 64), ("shards = 64", "shards = 8", 64)]
    {
        let site = Site::new(Backend::Redis, &["kv"], &format!("[redis]\n{first}")).await;
        let node = Process::on(&site).await;
        site.write_config(&format!("[redis]\n{second}"));
        let refusal = Process::refusal(&mut Process::command(site.folder())).await;
        assert_contains(&refusal, &format!("set `redis.shards = {count}`"));
        node.set("kv?key=a", "1").await;
        site.write_config(&format!("redis.shards = {count}"));
        assert_eq!(Process::on(&site).await.get("kv?key=a").await.text(), "1");
    }
}

#[tokio::test]
async fn a_node_that_was_away_while_its_namespace_got_other_shards_stays_out() {
    let site = Site::new(Backend::Redis, &["kv"], "").await;
    let (node, relay) = Process::relayed(&site).await;
    relay.set(Flow::Cut);
    node.until_redis_is("degraded").await;
    site.redis().ask::<()>("FLUSHALL");
    site.write_config("redis.shards = 4");
    let other = Process::on(&site).await;
    relay.set(Flow::Open);
    node.until_logged("has 4 shards").await;
    node.put("kv?key=a", "1").await.assert_problem(503, "has 4 shards");
    other.set("kv?key=a", "1").await;
}

#[tokio::test]
async fn a_master_that_is_down_stops_no_other_masters_flush() {
    let mut site = Site::new(Backend::Memory, &["music"], "").await;
    let mut redis = Redis::cluster(2, "cluster-require-full-coverage no").await;
    site.extend_base(&format!("redis.{}", redis.config));
    site.write_config("caches.song = { write = 'behind', flush_interval = '1h' }");
    let node = Process::on(&site).await;
    let keys = Vec::from_iter((0..32).map(|id| format!("song?id={id}")));
    for key in &keys {
        node.set(key, "1").await;
    }
    redis.servers[1].kill();
    node.until_redis_is("degraded").await;
    assert_eq!(node.send("POST", "/v1/caches/song/flush", "").await.status, 503);
    assert!(keys.iter().any(|key| site.origin.value(key) == "1"));
}
