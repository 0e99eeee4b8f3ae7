//! Cluster, Sentinel, logins and TLS.

use super::*;

#[tokio::test]
async fn a_cluster_spreads_entries_and_a_moved_slot_is_followed() {
    let site = Site::new(Backend::Cluster, &["kv"], "").await;
    let (a, b) = (Process::on(&site).await, Process::on(&site).await);
    let servers = &site.redis().servers;
    let keys = || (0..64).map(|key| format!("kv?key={key}"));
    for key in keys() {
        a.set(&key, "1").await;
        b.until_in_memory(&key, "1").await;
    }
    assert!(
        servers
            .iter()
            .all(|server| !ask::<Vec<String>>(server, "KEYS *:value:*").unwrap().is_empty())
    );

    let slot: u16 =
        site.redis().ask(&format!("CLUSTER KEYSLOT {}", site.redis().keys("*:value:*")[0]));
    let [from, to] = [0, 1].map(|index| ask::<String>(&servers[index], "CLUSTER MYID").unwrap());
    ask::<()>(&servers[1], &format!("CLUSTER SETSLOT {slot} IMPORTING {from}")).unwrap();
    site.redis().ask::<()>(&format!("CLUSTER SETSLOT {slot} MIGRATING {to}"));
    let moving =
        site.redis().ask::<Vec<String>>(&format!("CLUSTER GETKEYSINSLOT {slot} 1000")).join(" ");
    site.redis().ask::<()>(&format!("MIGRATE 127.0.0.1 {}  0 5000 KEYS {moving}", servers[1].port));
    for index in [1, 0, 2] {
        ask::<()>(&servers[index], &format!("CLUSTER SETSLOT {slot} NODE {to}")).unwrap();
    }
    for key in keys() {
        until("the write is taken", async || a.put(&key, "2").await.status == 200).await;
        b.until_in_memory(&key, "2").await;
    }

    let legacy = |key| {
        servers
            .iter()
            .filter(move |server| ask::<()>(server, &format!("SET old:{key} 1")).is_ok())
            .count()
    };
    assert_eq!((0..20).map(legacy).sum::<usize>(), 20);
    a.invalidate(json!({"raw_family": "old"})).await;
    assert!(
        servers.iter().all(|server| ask::<Vec<String>>(server, "KEYS old:*").unwrap().is_empty())
    );
}

#[tokio::test]
async fn nodes_stay_coherent_and_warm_when_the_master_dies() {
    let mut site = Site::new(Backend::Sentinel, &["kv"], "").await;
    let (a, b) = (Process::on(&site).await, Process::on(&site).await);
    a.set("kv?key=kept", "1").await;
    a.set("kv?key=changed", "1").await;
    b.until_in_memory("kv?key=changed", "1").await;
    site.redis().ask::<()>("SET replicated yes");
    until("the replica has it all", async || {
        ask(&site.redis().servers[1], "EXISTS replicated") == Ok(true)
    })
    .await;
    ask::<()>(&site.redis().servers[2], "SENTINEL SET main down-after-milliseconds 500").unwrap();
    site.redis_mut().servers[0].kill();
    until("a write is taken again", async || a.put("kv?key=changed", "2").await.status == 200)
        .await;
    b.until_in_memory("kv?key=changed", "2").await;
    assert_eq!(b.get("kv?key=kept").await.text(), "1");
}

#[tokio::test]
async fn a_login_is_used_and_a_wrong_one_is_named_without_its_secret() {
    let rights = "~larder:* +@read +@write +@scripting +@connection +time -@dangerous";
    let redis =
        Redis::single(&format!("requirepass p@ss/word\nuser app on >hunter2 {rights}")).await;
    let site = Site::new(Backend::Memory, &["kv"], "").await;
    let with_login = |login: &str| {
        let mut command = Process::command(site.folder());
        command
            .env("LARDER_REDIS", format!("redis://{login}127.0.0.1:{}/2", redis.servers[0].port));
        command
    };
    let (a, b) = (
        Process::start(&mut with_login(":p%40ss%2Fword@")).await,
        Process::start(&mut with_login("app:hunter2@")).await,
    );
    for (writer, reader, value) in [(&a, &b, "1"), (&b, &a, "2"), (&a, &b, "3")] {
        writer.set("kv?key=a", value).await;
        reader.until_in_memory("kv?key=a", value).await;
    }
    for (login, cause) in [
        ("app:hunter3@", "refuses the login"),
        ("", "refuses the login"),
        (":hunter3/@", "is not valid"),
    ] {
        let refusal = Process::refusal(&mut with_login(login)).await;
        assert_contains(&refusal, cause);
        assert!(!refusal.contains("hunter"), "{refusal}");
    }
}

#[tokio::test]
async fn tls_is_used_and_its_certificate_checked() {
    let (certificate, port) = (Certificate::new(), free_port());
    let (file, key) = (certificate.file.display(), certificate.key.display());
    let _redis = Redis::single(&format!(
        "tls-port {port}\ntls-cert-file {file}\ntls-key-file {key}\ntls-auth-clients no"
    ))
    .await;
    let url = format!("[redis]\nurl = 'rediss://127.0.0.1:{port}'\n");
    let site = Site::new(Backend::Memory, &["kv"], &url).await;
    let distrustful = Process::on(&site).await;
    distrustful.put("kv?key=a", "1").await.assert_problem(503, "certificate");
    site.write_config(&format!("{url}ca_file = '{file}'"));
    Process::on(&site).await.set("kv?key=a", "1").await;
    assert_eq!(Process::on(&site).await.get("kv?key=a").await.cache_status(), REDIS);
}
