//! Sentinel, logins and TLS.

use super::*;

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

#[tokio::test]
async fn a_sentinel_that_was_only_learnt_of_takes_over_from_the_one_that_was_named() {
    let mut site = Site::new(Backend::Sentinel, &["kv"], "").await;
    let node = Process::on(&site).await;
    site.redis_mut().add_sentinel().await;
    let asked = |server| {
        ask::<String>(server, "INFO stats")
            .unwrap()
            .split_once("total_commands_processed:")
            .unwrap()
            .1
            .lines()
            .next()
            .unwrap()
            .parse::<u64>()
            .unwrap()
    };
    let before = asked(&site.redis().servers[2]);
    until("the node has asked again", async || asked(&site.redis().servers[2]) > before + 300)
        .await;
    site.redis_mut().servers.remove(2);
    site.redis().fail_over().await;
    site.redis_mut().servers[0].kill();
    until("a write is taken again", async || node.put("kv?key=a", "1").await.status == 200).await;
}

#[tokio::test]
async fn a_client_certificate_is_shown_to_a_redis_that_demands_one() {
    let (certificate, port) = (Certificate::new(), free_port());
    let (file, key) = (certificate.file.display(), certificate.key.display());
    let _redis = Redis::single(&format!(
        "tls-port {port}\ntls-cert-file {file}\ntls-key-file {key}\ntls-ca-cert-file {file}"
    ))
    .await;
    let url = format!("[redis]\nurl = 'rediss://127.0.0.1:{port}'\nca_file = '{file}'\n");
    let site = Site::new(Backend::Memory, &["kv"], &url).await;
    let anonymous = Process::on(&site).await;
    anonymous.until_logged("set `redis.cert_file`").await;
    for (settings, why) in [
        (format!("cert_file = '{file}'"), "needs both"),
        (format!("cert_file = '{key}'\nkey_file = '{key}'"), "`redis.cert_file`"),
        (format!("cert_file = '{file}'\nkey_file = 'missing.pem'"), "`redis.key_file`"),
    ] {
        site.write_config(&format!("{url}{settings}"));
        assert_contains(&Process::refusal(&mut Process::command(site.folder())).await, why);
    }
    site.write_config(&format!("{url}cert_file = '{file}'\nkey_file = '{key}'"));
    Process::on(&site).await.set("kv?key=a", "1").await;
}

#[tokio::test]
async fn a_unix_socket_is_used() {
    let folder = tempfile::tempdir().unwrap();
    let socket = folder.path().join("redis.sock");
    let redis = Redis::single(&format!("unixsocket {}", socket.display())).await;
    let site =
        Site::new(Backend::Memory, &["kv"], &format!("redis.url = 'unix://{}'", socket.display()))
            .await;
    Process::on(&site).await.set("kv?key=a", "1").await;
    assert_eq!(redis.keys("*:value:*").len(), 1);
}

#[tokio::test]
async fn a_change_that_a_deposed_master_acknowledges_late_is_not_undone() {
    let site = Site::new(Backend::Sentinel, &["kv"], "").await;
    let (a, b) = (Process::on(&site).await, Process::on(&site).await);
    let [master, replica, sentinel] = &site.redis().servers[..] else { panic!("no sentinel") };
    a.set("kv?key=late", "old").await;
    ask::<()>(master, "SET replicated yes").unwrap();
    until("it is replicated", async || ask(replica, "EXISTS replicated").unwrap()).await;
    ask::<()>(replica, "REPLICAOF NO ONE").unwrap();
    ask::<()>(master, "CLIENT PAUSE 15000 WRITE").unwrap();
    let deposing = async {
        tokio::time::sleep(millis(500)).await;
        ask::<()>(sentinel, "SENTINEL REMOVE main").unwrap();
        ask::<()>(sentinel, &format!("SENTINEL MONITOR main 127.0.0.1 {} 1", replica.port))
            .unwrap();
        for node in [&a, &b] {
            node.until_logged("Sentinel has named another master").await;
        }
        tokio::time::sleep(millis(300)).await;
        ask::<()>(master, "CLIENT UNPAUSE").unwrap();
    };
    assert_eq!(tokio::join!(a.delete("kv?key=late"), deposing).0.status, 204);
    // These take every shard's serial past that of the change.
    for key in 0..100 {
        b.put(&format!("kv?key={key}"), "1").await;
    }
    until("the old value is gone", async || !b.has("kv?key=late").await).await;
}
