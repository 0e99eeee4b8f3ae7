//! The typed client, against a running service.

use std::io;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures_util::future::join_all;
use larder_client::sdk::{Json, Key, json};
use larder_client::{Client, Error};
use music::{ArtistPage, SongKey};
use shop::ProductCard;

use crate::support::{Backend, Process, Site, World, hours, millis, until};

fn client_of(address: std::net::SocketAddr) -> Client {
    Client::new(&format!("http://{address}/")).unwrap()
}

async fn giving(value: Json) -> io::Result<Json> {
    Ok(value)
}

async fn failing() -> io::Result<Json> {
    Err(io::Error::other("the database is down"))
}

#[tokio::test]
async fn many_callers_share_one_load_whose_lease_is_renewed() {
    let world = World::with_modules(&["music"], "caches.song.load_timeout = '2s'").await;
    let (larder, loads) = (client_of(world.address), AtomicU32::new(0));
    let load = async || {
        loads.fetch_add(1, Relaxed);
        tokio::time::sleep(millis(2500)).await;
        giving(json!("Blue")).await
    };
    for song in join_all((0..20).map(|_| larder.get_or_load(&SongKey { id: 7 }, load))).await {
        assert_eq!(song.unwrap(), json!("Blue"));
    }
    assert_eq!(
        (loads.into_inner(), larder.get(&SongKey { id: 7 }).await.unwrap()),
        (1, Some(json!("Blue")))
    );
}

#[tokio::test]
async fn it_writes_invalidates_and_is_fenced() {
    let world = World::with_modules(&["music"], "").await;
    let (larder, page) =
        (client_of(world.address), ArtistPage { artist: 3, page: 0, locale: "A&b=c +é".into() });
    assert!(larder.set(&page, &json!(1)).await.unwrap());
    assert_eq!(larder.get_or_load(&page, failing).await.unwrap(), json!(1));
    larder.invalidate(ArtistPage::partition(3).locale("a&B=c +É")).await.unwrap();

    let overtaken = async || {
        larder.invalidate(ArtistPage::all()).await.unwrap();
        giving(json!("old")).await
    };
    assert_eq!(larder.get_or_load(&page, overtaken).await.unwrap(), json!("old"));
    assert_eq!(larder.find_or_load(&page, async || io::Result::Ok(None)).await.unwrap(), None);
    let unknown = larder.get_or_load(&ProductCard { id: "mug".into() }, failing).await;
    assert!(matches!(unknown, Err(Error::Refused { status: 404, .. })), "{unknown:?}");
}

#[tokio::test]
async fn a_failed_or_cancelled_load_gives_its_lease_back() {
    let world = World::with_modules(&["music"], "caches.song.stale_on_failure = '2h'").await;
    let (larder, key) = (client_of(world.address), SongKey { id: 7 });
    assert!(
        matches!(larder.get_or_load(&key, failing).await, Err(Error::Load(cause)) if cause.is::<io::Error>())
    );
    let (began, has_begun) = tokio::sync::oneshot::channel();
    let endless = async || {
        _ = began.send(());
        std::future::pending::<io::Result<Json>>().await
    };
    tokio::select! {
        _ = larder.get_or_load(&key, endless) => unreachable!(),
        _ = has_begun => {}
    }
    world.until_figure("song", "/backlog/running_loads", 0).await;
    larder.get_or_load(&key, || giving(json!("Blue"))).await.unwrap();
    world.clock.advance(hours(1));
    assert_eq!(larder.get_or_load(&key, failing).await.unwrap(), json!("Blue"));
}

#[tokio::test]
async fn a_background_load_runs_behind_the_answer() {
    let world = World::with_modules(&["shop"], "").await;
    let (release, released) = tokio::sync::oneshot::channel::<()>();
    let load = async || released.await.map(|()| json!("card"));
    let first =
        client_of(world.address).get_or_spawn(&ProductCard { id: "mug".into() }, load).await;
    assert_eq!(first.unwrap().get("placeholder"), Some(true));
    release.send(()).unwrap();
    world.until_cached("product-card?id=mug", "\"card\"").await;
}

#[tokio::test]
async fn while_the_service_is_down_the_loader_runs_and_an_invalidation_fails() {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    let node = Process::on(&site).await;
    let (larder, key) = (client_of(node.address), SongKey { id: 7 });
    larder.set(&key, &json!("cached")).await.unwrap();
    let larder = larder.with_timeout(millis(500));
    let read = async || larder.get_or_load(&key, || giving(json!("loaded"))).await.unwrap();
    node.signal("STOP");
    until("the loader runs", async || read().await == json!("loaded")).await;
    assert!(larder.invalidate(&SongKey { id: 8 }).await.unwrap_err().is_outage());
    node.signal("CONT");
    until("the cache is used again", async || read().await == json!("cached")).await;
}

#[test]
fn it_depends_on_no_webassembly_runtime() {
    let mut cargo = std::process::Command::new(env!("CARGO"));
    let tree =
        cargo.args(["tree", "--locked", "-p", "larder-client", "-e", "normal"]).output().unwrap();
    let tree = String::from_utf8(tree.stdout).unwrap();
    assert!(tree.contains("larder-sdk") && !tree.contains("wasmtime"), "{tree}");
}
