//! Changing the config file, the tokens and the certificate of a running service.

use std::fs;
use std::io::Write;

use http_body_util::BodyExt;
use tokio::time::{Instant, sleep, timeout};

use crate::support::*;

const THROUGH: &str = "write = 'through'\n";

async fn write_mode(node: &Client) -> Value {
    node.look_at("/v1/caches/song").await["settings"]["write"].clone()
}

/// The file's last line makes `song` write through. Also returns all before that line.
async fn node_that_writes_through() -> (Site, Process, String) {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    let data = env!("CARGO_TARGET_TMPDIR");
    let origin = format!("origin.http = 'http://{}/song?id={{id}}'", site.origin.address);
    let half = format!("listen = 0\ndata_dir = '{data}/larder'\n[caches.song]\n{origin}\n");
    fs::write(site.path("larder.toml"), format!("{half}{THROUGH}")).unwrap();
    let node = Process::on(&site).await;
    (site, node, half)
}

async fn assert_it_writes_through_for(time: std::time::Duration, node: &Client) {
    let end = Instant::now() + time;
    while Instant::now() < end {
        assert_eq!(write_mode(node).await, "through");
        sleep(millis(20)).await;
    }
}

#[tokio::test]
async fn a_file_that_its_writer_has_not_closed_is_not_in_force() {
    let (site, node, half) = node_that_writes_through().await;
    fs::remove_file(site.path("larder.toml")).unwrap();
    let mut file = fs::File::create(site.path("larder.toml")).unwrap();
    file.write_all(half.as_bytes()).unwrap();
    sleep(millis(200)).await;
    node.signal("HUP");
    assert_it_writes_through_for(seconds(4), &node).await;
    file.write_all(format!("{THROUGH}max_entries = 7").as_bytes()).unwrap();
    drop(file);
    until("it is read", async || {
        node.look_at("/v1/caches/song").await["settings"]["max_entries"] == 7
    })
    .await;
}

#[tokio::test]
async fn nor_is_one_that_is_empty_or_half_written_for_a_moment() {
    let (site, node, half) = node_that_writes_through().await;
    for text in ["", &half] {
        fs::write(site.path("larder.toml"), text).unwrap();
        assert_it_writes_through_for(seconds(2), &node).await;
    }
    until("what stays is taken as meant", async || write_mode(&node).await == "none").await;
}

#[tokio::test]
async fn sighup_reloads_and_drops_no_request() {
    let (site, node, half) = node_that_writes_through().await;
    site.origin.hold();
    let read = node.start_get("song?id=7");
    site.origin.until_holding(1).await;
    fs::write(site.path("larder.toml"), half).unwrap();
    node.signal("HUP");
    node.until_logged("reloaded at SIGHUP").await;
    assert_eq!(write_mode(&node).await, "none");
    site.origin.flow();
    assert_eq!(read.await.unwrap().status, 200);
}

fn tokens(list: &[(&str, &str)]) -> String {
    let tokens = list
        .iter()
        .map(|(name, rights)| format!("{{ token = '{name}-0123456789abc', rights = '{rights}' }}"));
    format!("security.tokens = [{}]", Vec::from_iter(tokens).join(", "))
}

#[tokio::test]
async fn a_changed_token_acts_on_open_connections_and_streams() {
    let world = World::with_modules(&["kv"], &tokens(&[("old", "write"), ("kept", "write")])).await;
    let holder = |name: &str| world.with("authorization", &format!("Bearer {name}-0123456789abc"));
    let (mut old, mut kept) = (world.resp().await, world.resp().await);
    assert_eq!(old.ask("AUTH old-0123456789abc").await, "OK");
    assert_eq!(kept.ask("AUTH kept-0123456789abc").await, "OK");
    let stream = holder("old").request("GET", "/v1/changes", "").await.into_body();

    world.reconfigure(&tokens(&[("new", "write"), ("kept", "read")])).await;
    holder("new").set("kv?key=secret", "1").await;
    assert_eq!(holder("old").get("kv?key=secret").await.status, 401);
    old.assert_refused("GET kv:secret", "NOAUTH").await;
    assert_eq!(kept.ask("GET kv:secret").await, "1");
    kept.assert_refused("SET kv:secret 2", "`write` rights").await;
    let events =
        timeout(PATIENCE, stream.collect()).await.expect("the stream ends").unwrap().to_bytes();
    assert!(!str::from_utf8(&events).unwrap().contains("secret"));
}

#[tokio::test]
async fn a_reload_can_lock_an_open_service_but_not_open_a_locked_one() {
    let world = World::with_modules(&["kv"], "").await;
    let mut early = world.resp().await;
    assert_eq!(early.ask("SET kv:a 1").await, "OK");
    world.reconfigure(&tokens(&[("only", "admin")])).await;
    early.assert_refused("GET kv:a", "NOAUTH").await;

    world.reconfigure("").await;
    assert_eq!(world.get("kv?key=a").await.status, 401);
    let errors =
        world.with("authorization", "Bearer only-0123456789abc").look_at("/v1/policies").await;
    assert_contains(&errors["errors"].to_string(), "removing the last token");
}

#[tokio::test]
async fn a_renewed_certificate_is_served_and_half_a_pair_is_not() {
    let (first, second) = (Certificate::new(), Certificate::new());
    let config = "security.tls = { certificate = 'certificate.pem', key = 'key.pem' }";
    let site = Site::new(Backend::Memory, &["kv"], config).await;
    let put = |from, name| fs::copy(from, site.path(name)).unwrap();
    put(&first.file, "certificate.pem");
    put(&first.key, "key.pem");
    let node = Process::on(&site).await;
    let status = async |trusted: &Certificate| {
        let line = format!("larder status --url https://{}", node.address);
        run(shell(site.folder(), &line).env("SSL_CERT_FILE", &trusted.file)).await
    };

    put(&second.file, "certificate.pem");
    node.until_logged("is not the key of").await;
    status(&first).await.assert_failure(1, "certificate.pem is not in force");
    put(&second.key, "key.pem");
    until("the new one is served", async || status(&second).await.code == 0).await;
    assert_eq!(status(&first).await.code, 3);
}
