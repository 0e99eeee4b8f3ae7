//! One load for all nodes.

use futures_util::future::join_all;

use super::*;

#[tokio::test]
async fn thirty_readers_over_two_nodes_share_one_load() {
    let Pair { a, b, origin, .. } = &Pair::start("").await;
    origin.hold();
    let readers: Vec<_> = (0..30).map(|reader| [a, b][reader % 2].start_get("song?id=7")).collect();
    let waiting = async |node: &Process| node.figure("song", "/backlog/waiters").await;
    until("all but one wait", async || waiting(a).await + waiting(b).await == 29).await;
    origin.flow();
    assert!(
        join_all(readers)
            .await
            .into_iter()
            .all(|reply| reply.unwrap().text() == Origin::usual_value("song?id=7"))
    );
    assert_eq!(origin.loads().len(), 1);
}

#[tokio::test]
async fn with_local_single_flight_each_node_loads() {
    let Pair { a, b, origin, .. } = &Pair::start("caches.song.single_flight = 'local'").await;
    origin.hold();
    let readers = [a, b].map(|node| node.start_get("song?id=7"));
    origin.until_holding(2).await;
    origin.flow();
    assert!(join_all(readers).await.into_iter().all(|reply| reply.unwrap().status == 200));
}

#[tokio::test]
async fn a_claim_lives_as_long_as_its_loader_and_no_longer() {
    let Pair { a, b, origin, site, .. } = &Pair::start("redis.claim_lifetime = '1s'").await;
    let (doomed, _held) = origin.hold_one(|| a.start_get("song?id=7")).await;
    let waiter = b.start_get("song?id=7");
    let renewals = || site.redis().figure("cmdstat_pexpire:calls=");
    let before = renewals();
    until("the claim has outlived its first lifetime", async || renewals() > before + 5).await;
    assert_eq!(origin.loads().len(), 1);

    doomed.abort();
    a.signal("KILL");
    assert_eq!(waiter.await.unwrap().cache_status(), "larder; fwd=miss; stored");
}

#[tokio::test]
async fn a_leader_that_stalls_past_its_claim_cannot_store() {
    let Pair { a, b, origin, .. } = &Pair::start("redis.claim_lifetime = '1s'").await;
    origin.set("song?id=7", "1");
    let (stalled, held) = origin.hold_one(|| a.start_get("song?id=7")).await;
    a.signal("STOP");
    origin.set("song?id=7", "2");
    assert_eq!(b.get("song?id=7").await.text(), "2");
    drop(held);
    a.signal("CONT");
    assert_eq!(stalled.await.unwrap().cache_status(), "larder; fwd=miss; detail=superseded");
    assert_eq!(a.get("song?id=7").await.text(), "2");
}

#[tokio::test]
async fn a_lease_is_renewed_filled_or_given_up_at_any_node() {
    let Pair { a, b, .. } = &Pair::start("").await;
    let holder = b.holding(&a.lease("kv?key=a").await);
    let waiters = [a, b].map(|node| node.start_lease("kv?key=a"));
    a.until_figure("kv", "/backlog/waiters", 1).await;
    b.until_figure("kv", "/backlog/waiters", 1).await;
    assert_eq!(holder.lease("kv?key=a").await.status, 204);
    holder.set("kv?key=a", "1").await;
    assert!(join_all(waiters).await.into_iter().all(|reply| reply.unwrap().text() == "1"));

    let holder = b.holding(&a.lease("kv?key=b").await);
    let waiter = a.start_lease("kv?key=b");
    a.until_figure("kv", "/backlog/waiters", 1).await;
    assert_eq!(holder.give_up("kv?key=b").await.status, 204);
    assert_eq!(waiter.await.unwrap().status, 201);
}

#[tokio::test]
async fn a_waiter_is_woken_by_the_log() {
    let Pair { a, b, site, .. } = &Pair::start("").await;
    let mut holder = (a, a.lease("kv?key=a").await);
    for waiter in [b, a] {
        let waiting = waiter.start_lease("kv?key=a");
        waiter.until_figure("kv", "/backlog/waiters", 1).await;
        holder.0.holding(&holder.1).give_up("kv?key=a").await;
        holder = (waiter, waiting.await.unwrap());
    }
    let logs = site
        .redis()
        .keys("*:log:*")
        .into_iter()
        .map(|log| site.redis().ask::<redis::Value>(&format!("XRANGE {log} - +")));
    assert_eq!(format!("{:?}", Vec::from_iter(logs)).matches("release").count(), 2);
}
