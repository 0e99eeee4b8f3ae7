//! One lease or one closure for a batch of misses, and rules that a call brings.

use std::io;

use larder::sdk::{CallRules, Json, Key};
use news::Article;

use crate::support::*;

on_every_backend!(
    one_lease_covers_the_misses_of_a_batch,
    an_invalidation_fences_one_key_of_a_lease
);

const LEASE_MANY: &str = "/v1/caches/song/lease-many";
const SET_MANY: &str = "/v1/caches/song/set-many";

async fn one_lease_covers_the_misses_of_a_batch(backend: Backend) {
    let world = World::start(backend, "caches.song.remember_absence = '1m'").await;
    let other = if backend == Backend::Memory { (*world).clone() } else { world.peer().await };
    world.set("song?id=1", "1").await;
    let leased = world.post(LEASE_MANY, json!([{"id": 1}, {"id": 2}, {"id": 3}, {"id": 2}])).await;
    let rows = leased.json();
    assert_eq!(rows[0]["value"], 1);
    assert_eq!([0, 1, 2, 3].map(|row| rows[row]["load"] == true), [false, true, true, false]);
    let (waiter, holder) = (world.start_get("song?id=2"), other.holding(&leased));
    assert_eq!(holder.post(LEASE_MANY, json!([{"id": 2}, {"id": 3}])).await.status, 204);
    holder
        .post(SET_MANY, json!([{"key": {"id": 2}, "value": 2}, {"key": {"id": 3}, "absent": true}]))
        .await
        .json();
    assert_eq!((waiter.await.unwrap().text(), world.get("song?id=3").await.status), ("2", 404));
    assert!(world.origin.loads().is_empty());
}

async fn an_invalidation_fences_one_key_of_a_lease(backend: Backend) {
    let world = World::start(backend, "").await;
    let leased = world.post(LEASE_MANY, json!([{"id": 1}, {"id": 2}])).await;
    world.invalidate(json!({"cache": "song", "entry": {"id": 1}})).await;
    let items = json!([{"key": {"id": 1}, "value": 1}, {"key": {"id": 2}, "value": 2}]);
    let filled = world.holding(&leased).post(SET_MANY, items).await.json();
    assert_eq!([&filled[0]["stored"], &filled[1]["stored"]], [false, true]);
    assert!(!world.has("song?id=1").await);
}

#[tokio::test]
async fn a_fill_on_the_redis_port_brings_its_facts() {
    let world = World::with_modules(&["news"], "").await;
    let mut resp = world.resp().await;
    let lease = resp.ask("LARDER.LEASE article:7").await[1].take();
    let fill = format!(
        "LARDER.FILL article:7 {} {{}} STATUS 200 TOOK 5 HEADER Cache-Control:max-age=30",
        lease.as_str().unwrap()
    );
    assert_eq!(resp.ask(&fill).await, "stored");
    assert_eq!(resp.ask("TTL article:7").await, 30);
}

fn article(version: i64) -> Json {
    larder::sdk::json!({"version": version, "author_email": "a@example.org"})
}

fn version_of(article: &Json) -> i64 {
    assert_eq!(article.get::<String>("author_email"), None);
    article.get("version").unwrap()
}

/// The library and the client have these methods alike.
macro_rules! try_closures {
    ($larder:expr, $world:expr) => {
        let (larder, key) = ($larder, Article { id: 1 });
        let load = async |rules: &CallRules<'_, Json>, version: Option<i64>| {
            let loader = async || version.map(article).ok_or_else(|| io::Error::other("down"));
            version_of(&larder.get_or_load_with(&key, rules, loader).await.unwrap())
        };
        let public = larder::sdk::json!({"version": 0});
        assert_eq!(load(&CallRules::new().fallback_on_failure(|_| public.clone()), None).await, 0);
        assert_eq!(load(&CallRules::new().cache_if(|_| false), Some(1)).await, 1);
        let lately = CallRules::new().refresh_if(|_, age| age > seconds(2));
        assert_eq!([load(&lately, Some(2)).await, load(&lately, Some(3)).await], [2, 2]);
        $world.clock.advance(seconds(4));
        assert_eq!([load(&lately, None).await, load(&lately, Some(4)).await], [2, 4]);

        let loader = async |keys: Vec<Article>| {
            assert_eq!(Vec::from_iter(keys.iter().map(|key| key.id)), [3, 2]);
            io::Result::Ok(vec![Some(article(30)), None])
        };
        let found = larder.get_or_load_many(&[3, 1, 2, 3].map(|id| Article { id }), loader).await.unwrap();
        assert_eq!(Vec::from_iter(found.iter().map(|found| found.as_ref().map(version_of))), [Some(30), Some(4), None, Some(30)]);
        assert!($world.has(&format!("{}?id=3", Article::CACHE)).await);
    };
}

#[tokio::test]
async fn the_library_takes_rules_and_batches_as_closures() {
    let world = World::with_modules(&["news"], "").await;
    try_closures!(&world.larder, world);
    assert!(world.larder.with_profile("oldest").get(&Article { id: 1 }).await.is_err());
}

#[tokio::test]
async fn the_client_takes_rules_and_batches_as_closures() {
    let world = World::with_modules(&["news"], "").await;
    let client = larder_client::Client::new(&format!("http://{}", world.address)).unwrap();
    try_closures!(&client, world);
    assert!(client.with_profile("oldest").unwrap().get(&Article { id: 1 }).await.is_err());
}

/// The cache of `accounts`, as a later version of an application sees it.
#[derive(Clone, Key)]
#[key(cache = "users", returns = Named, single_partition)]
struct User {
    id: String,
}

#[derive(Debug, PartialEq, serde::Serialize, serde::Deserialize)]
struct Named {
    name: String,
}

#[tokio::test]
async fn a_batch_or_a_list_with_a_value_of_an_earlier_type_is_loaded_again() {
    let world = World::with_modules(&["accounts"], "").await;
    let client = larder_client::Client::new(&format!("http://{}", world.address)).unwrap();
    let (user, named) =
        (|id: &str| User { id: id.to_owned() }, |name: &str| Named { name: name.to_owned() });
    let load = async |keys: Vec<User>| {
        io::Result::Ok(Vec::from_iter(keys.iter().map(|key| Some(named(&key.id)))))
    };
    let (keys, wanted) = (["1", "2"].map(user), ["1", "2"].map(named).map(Some));

    world.set("users?id=1", "{}").await;
    assert_eq!(world.larder.get_or_load_many(&keys, load).await.unwrap(), wanted);
    world.set("users?id=1", "{}").await;
    world.delete("users?id=2").await;
    assert_eq!(client.get_or_load_many(&keys, load).await.unwrap(), wanted);

    let rows = async || io::Result::Ok(vec![(user("1"), named("1"))]);
    for _ in 0..2 {
        assert_eq!(world.larder.list_or_load(User::all(), rows).await.unwrap(), [named("1")]);
        world.set("users?id=1", "{}").await;
    }
}
