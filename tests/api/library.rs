//! The engine as a Rust library, with the example policies' own key types.

use std::io;

use larder::sdk::{Json, Key, Target};
use larder::{Error, LoadError, NotStored};
use music::{ArtistPage, Follow, Reaction, ReactionKey, SongKey};
use shop::{Price, ProductCard};

use crate::support::*;

on_every_backend!(
    a_closure_loads_once_for_the_library_and_http_alike,
    every_kind_of_result_keeps_its_type,
    typed_targets_invalidate,
    no_stale_fill_by_a_closure,
    a_loaders_error_reaches_its_caller,
    a_waiter_takes_over_from_a_cancelled_loader,
    an_owning_loader_runs_in_the_background,
    a_cache_fault_is_not_a_request_fault,
);

fn loaded(value: Value) -> io::Result<Json> {
    Ok(serde_json::from_str(&value.to_string())?)
}

async fn not_called<T>() -> io::Result<T> {
    panic!("the loader ran");
}

async fn a_closure_loads_once_for_the_library_and_http_alike(backend: Backend) {
    let world = World::start(backend, "").await;
    let title = String::from("Blue");
    let song = world
        .larder
        .get_or_load(&SongKey { id: 7 }, async || loaded(json!({"title": title})))
        .await
        .unwrap();
    assert_eq!(world.larder.get_or_load(&SongKey { id: 7 }, not_called).await.unwrap(), song);
    assert_eq!(world.get("song?id=7").await.json(), json!({"title": "Blue"}));
    let from_origin = world.larder.get(&SongKey { id: 8 }).await.unwrap().unwrap();
    assert_eq!(from_origin.get::<String>("key").unwrap(), "song?id=8");
}

async fn every_kind_of_result_keeps_its_type(backend: Backend) {
    let World { larder, .. } = &World::start(backend, "").await;
    let (follow, reaction) =
        (Follow { artist: 1, account: 2 }, ReactionKey { song: 1, account: 2 });
    let bytes = kv::KvKey { key: "a".into() };
    assert_eq!(larder.set(&follow, &false).await.unwrap(), Ok(()));
    assert_eq!(larder.set(&reaction, &Reaction::None).await.unwrap(), Ok(()));
    assert_eq!(larder.set(&bytes, &vec![0xff]).await.unwrap(), Ok(()));
    assert_eq!(larder.get(&follow).await.unwrap(), Some(false));
    assert_eq!(larder.get(&reaction).await.unwrap(), Some(Reaction::None));
    assert_eq!(larder.get(&bytes).await.unwrap(), Some(vec![0xff]));
    let unstable = loaded(json!({"stable": false})).unwrap();
    assert_eq!(larder.set(&SongKey { id: 7 }, &unstable).await.unwrap(), Err(NotStored::Rejected));
}

async fn typed_targets_invalidate(backend: Backend) {
    let world = World::start(backend, "").await;
    let keys =
        ["3&page=0&locale=en", "3&page=0&locale=de", "3&page=1&locale=fr", "4&page=0&locale=en"];
    let keys = keys.map(|rest| format!("artist-pages?artist={rest}"));
    let targets: [Target; 4] = [
        ArtistPage::partition(3).locale("EN").into(),
        (&ArtistPage { artist: 3, page: 0, locale: "de".into() }).into(),
        ArtistPage::partition(3).into(),
        ArtistPage::all(),
    ];
    for key in &keys {
        world.set(key, "1").await;
    }
    for (key, target) in keys.iter().zip(targets) {
        assert!(world.has(key).await, "{key}");
        world.larder.invalidate(target).await.unwrap();
        assert!(!world.has(key).await, "{key}");
    }
}

async fn no_stale_fill_by_a_closure(backend: Backend) {
    let world = World::start(backend, "").await;
    let overtaken = async || {
        world.larder.invalidate(Target::tag("t")).await.unwrap();
        loaded(json!({"tags": ["t"]}))
    };
    world.larder.get_or_load(&Price { sku: "a".into() }, overtaken).await.unwrap();
    assert!(!world.has("price?sku=a").await);
}

async fn a_loaders_error_reaches_its_caller(backend: Backend) {
    let world = World::start(backend, "caches.follow.load_timeout = '20ms'").await;
    let failing = async || Err(io::Error::from(io::ErrorKind::PermissionDenied));
    let Err(Error::Load(LoadError::Failed(cause))) =
        world.larder.get_or_load(&SongKey { id: 7 }, failing).await
    else {
        panic!("the load did not fail");
    };
    assert_eq!(cause.downcast_ref::<io::Error>().unwrap().kind(), io::ErrorKind::PermissionDenied);
    let absent = world.larder.find_or_load(&SongKey { id: 7 }, async || io::Result::Ok(None)).await;
    assert_eq!(absent.unwrap(), None);
    let hung = world
        .larder
        .get_or_load(&Follow { artist: 1, account: 1 }, std::future::pending::<io::Result<bool>>)
        .await;
    assert!(matches!(hung, Err(Error::Load(LoadError::TimedOut(_)))));
}

async fn a_waiter_takes_over_from_a_cancelled_loader(backend: Backend) {
    let world = World::start(backend, "").await;
    let larder = world.larder.clone();
    let never = std::future::pending::<io::Result<Json>>;
    let leader = tokio::spawn(async move { larder.get_or_load(&SongKey { id: 7 }, never).await });
    world.until_figure("song", "/counters/loads", 1).await;
    let waiter = world.start_get("song?id=7");
    world.until_figure("song", "/backlog/waiters", 1).await;
    leader.abort();
    assert_eq!(waiter.await.unwrap().text(), Origin::usual_value("song?id=7"));
}

async fn an_owning_loader_runs_in_the_background(backend: Backend) {
    let world = World::start(backend, "").await;
    let (finish, finished) = tokio::sync::oneshot::channel();
    let loader = async || loaded(finished.await.unwrap());
    let card = world.larder.get_or_spawn(&ProductCard { id: "mug".into() }, loader).await.unwrap();
    assert_eq!(card.get("placeholder"), Some(true));
    finish.send(json!(1)).unwrap();
    world.until_cached("product-card?id=mug", "1").await;
}

/// As an application's own type would be, after it has changed.
#[derive(Key)]
#[key(cache = "song", returns = u32)]
struct SongAsNumber {
    id: i64,
}

async fn a_cache_fault_is_not_a_request_fault(backend: Backend) {
    let world = World::start(backend, "limits.max_value_size = '16 B'").await;
    let too_large = loaded(json!("more than sixteen bytes")).unwrap();
    let song = world
        .larder
        .get_or_load(&SongKey { id: 1 }, async || io::Result::Ok(too_large.clone()))
        .await;
    assert_eq!(song.unwrap(), too_large);

    world.set("song?id=2", "\"text\"").await;
    assert_eq!(
        world
            .larder
            .get_or_load(&SongAsNumber { id: 2 }, async || io::Result::Ok(5))
            .await
            .unwrap(),
        5
    );
    assert_eq!(world.peek("song?id=2").await.unwrap(), "5");
}
