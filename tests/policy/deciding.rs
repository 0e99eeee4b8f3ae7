//! What a policy can see and decide, and what happens when it gets that wrong.

use std::fs;

use futures_util::future::join_all;

use crate::support::*;

on_every_backend!(
    a_merge_loses_no_update,
    a_value_that_cannot_be_rewritten_is_for_nobody,
    a_value_is_cut_down_to_its_type,
    a_store_rule_sees_an_absence,
    targets_that_form_a_cycle_end,
    a_key_that_the_service_gave_names_the_same_entry,
);

async fn start(backend: Backend) -> World {
    World::on(Site::new(backend, &["choosy"], "").await).await
}

async fn a_merge_loses_no_update(backend: Backend) {
    let world = start(backend).await;
    let other = if backend == Backend::Memory { (*world).clone() } else { world.peer().await };
    join_all((0..40).map(|turn| [&*world, &other][turn % 2].set("counter?id=1", "1"))).await;
    world.until_cached("counter?id=1", "40").await;
}

async fn a_value_that_cannot_be_rewritten_is_for_nobody(backend: Backend) {
    let world = start(backend).await;
    for (how, why) in [("panic", "cannot redact"), ("clock", "new.now"), ("ages", "100 years")] {
        let key = format!("careless?how={how}");
        world.origin.set(&key, "\"secret\"");
        for reply in [world.get(&key).await, world.put(&key, "\"secret\"").await] {
            assert!(!String::from_utf8_lossy(&reply.body).contains("secret"), "{reply:?}");
        }
        assert!(!world.has(&key).await);
        assert_contains(
            world.look_at("/v1/caches/careless").await["hook_error"].as_str().unwrap(),
            why,
        );
    }
    let status = run(&mut shell(
        world.site.folder(),
        &format!("larder status --url http://{}", world.address),
    ))
    .await;
    assert_eq!(status.code, 1);
    assert_contains(&(status.out + &status.err), "100 years");
}

async fn a_value_is_cut_down_to_its_type(backend: Backend) {
    let world = start(backend).await;
    world.origin.set("public?id=1", r#"{"name": "Ada", "password": "hunter2"}"#);
    assert_eq!(world.get("public?id=1").await.json(), json!({"name": "Ada"}));
    assert_eq!(world.peek("public?id=1").await.unwrap(), r#"{"name":"Ada"}"#);
    assert_eq!(world.get("public?id=2").await.status, 502);
}

async fn a_store_rule_sees_an_absence(backend: Backend) {
    let world = start(backend).await;
    world.origin.set_status("picky?id=1", 404);
    for loads in 1..=2 {
        assert_eq!(
            (world.get("picky?id=1").await.status, world.origin.loads().len()),
            (404, loads)
        );
    }
}

async fn targets_that_form_a_cycle_end(backend: Backend) {
    let world = start(backend).await;
    world.set("pong?id=1", "1").await;
    world.set("ping?id=1", "2").await;
    assert_eq!(
        (world.peek("ping?id=1").await, world.peek("pong?id=1").await),
        (Some("2".into()), None)
    );
}

async fn a_key_that_the_service_gave_names_the_same_entry(backend: Backend) {
    let world = start(backend).await;
    world.get("cohort?user=anna").await.text();
    let key = world.look_at("/v1/caches/cohort/keys").await["keys"][0].take();
    assert_eq!(key["user"], "c1");
    let mut resp = world.resp().await;
    let spelled = resp.scan("MATCH cohort*").await.remove(0);
    assert_eq!(resp.ask(&format!("GET {spelled}")).await, Origin::usual_value("cohort?user=c1"));
    world.invalidate(json!({"cache": "cohort", "entry": key})).await;
    assert!(!world.has("cohort?user=anna").await);
}

#[tokio::test]
async fn a_key_hook_runs_once_through_an_edge_and_a_core() {
    let core = start(Backend::Memory).await;
    let site = Site::new(
        Backend::Memory,
        &[],
        &format!("caches.cohort.origin.larder = 'http://{}'", core.address),
    )
    .await;
    site.install("choosy", "choosy");
    let edge = World::on(site).await;
    assert_eq!(edge.get("cohort?user=anna").await.text(), Origin::usual_value("cohort?user=c1"));
    let rows = edge
        .post("/v1/caches/cohort/get-many", json!([{"user": "bob"}, {"user": "carla"}]))
        .await
        .json();
    assert_eq!(
        [&rows[0]["value"]["key"], &rows[1]["value"]["key"]],
        ["cohort?user=c0", "cohort?user=c2"]
    );
    core.set("cohort?user=anna", "1").await;
    until("the edge has followed", async || edge.get("cohort?user=anna").await.text() == "1").await;
}

#[tokio::test]
async fn a_part_of_the_authors_own_type_has_one_spelling() {
    let world = start(Backend::Memory).await;
    world.set("ticket?code=osl", "1").await;
    assert!(world.has("ticket?code=Osl").await);
    world.put("ticket?code=junk", "1").await.assert_problem(400, "three letters");
}

#[tokio::test]
async fn a_refresh_rule_sees_the_hits() {
    let world = start(Backend::Memory).await;
    for key in ["hot?id=1", "hot?id=1", "hot?id=1", "hot?id=1", "hot?id=1", "hot?id=2"] {
        world.get(key).await.text();
    }
    world.clock.advance(minutes(2));
    assert!(!world.get("hot?id=1").await.is_hit() && world.get("hot?id=2").await.is_hit());
}

#[tokio::test]
async fn a_module_serves_the_first_read_after_it_is_installed() {
    let world = World::with_modules(&[], "").await;
    world.site.install("kv", "kv");
    world.set("kv?key=a", "1").await;
}

#[tokio::test]
async fn explain_takes_the_facts_and_the_previous_value() {
    let site = Site::new(Backend::Memory, &["news"], "").await;
    for (arguments, wanted) in [
        (
            r#"article:7 --value '{"author_email":"a"}' --header 'Cache-Control: max-age=30'"#,
            "stored for 30s, as {}",
        ),
        (
            r#"article:7 --value '{"version":1}' --previous '{"version":2}'"#,
            "the previous value is kept",
        ),
        (
            r#"article:7 --value '{"section":"arts"}' --cause write"#,
            "`headlines` where section=arts",
        ),
        ("article:7 --value {} --profile latest --age 6s --hits 3", "reloaded before"),
        ("article:7 --absent --status 404", "not remembered"),
        (
            "headlines:arts --value [1] --previous [1] --previous-lifetime 4m --cause refresh",
            "stored for 8m",
        ),
        (r#"token:a --value '{"expires_at":60}' --time 1970-01-01T00:00:15Z"#, "stored for 45s"),
        (
            "report:0a1b2c3d-0000-4000-8000-00000000000f --value 1 --took 256ms",
            "a cost of about 256",
        ),
    ] {
        let ran = run(&mut shell(
            site.folder(),
            &format!("larder policy explain policies/news.wasm {arguments}"),
        ))
        .await;
        assert_contains(&(ran.out + &ran.err), wanted);
    }
}

#[tokio::test]
async fn a_recording_carries_load_times_and_headers_to_a_simulation() {
    let world = World::with_modules(&["news"], "").await;
    let command = format!("exec larder record --url http://{} >trace.jsonl 2>log", world.address);
    let _recorder = shell(world.site.folder(), &command).kill_on_drop(true).spawn().unwrap();
    let recorded = || fs::read_to_string(world.site.path("trace.jsonl")).unwrap_or_default();
    until("it records", async || recorded().contains("unix_ms")).await;
    let holder = world.holding(&world.lease("article?id=1").await).with("larder-load-time", "2s");
    holder.with("cache-control", "max-age=30").set("article?id=1", "{}").await;
    world.get("article?id=1").await.text();
    world.clock.advance(minutes(1));
    world.peek("article?id=2").await;
    until("it has recorded all", async || recorded().contains("peek")).await;
    let later = r#"{"ms": 61000, "op": "read", "cache": "article", "key": {"id": 1}}"#;
    fs::write(world.site.path("whole.jsonl"), recorded() + later).unwrap();
    let simulate = "larder policy simulate policies/news.wasm --trace whole.jsonl --json";
    let result = run(&mut shell(world.site.folder(), simulate)).await.json()[0].take();
    assert_eq!([&result["origin_seconds"], &result["saved_seconds"]], [4.0, 2.0], "{}", recorded());
}

#[tokio::test]
async fn a_module_that_calls_javascript_is_refused_with_the_cure() {
    let world = World::with_modules(&[], "").await;
    world.install("javascript_import", "dated").await;
    assert_contains(&world.error_of("dated.wasm").await.unwrap(), "default-features = false");
}
