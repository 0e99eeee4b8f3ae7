//! The policy author's tools, and a policy's settings.

use std::fs;

use crate::support::*;

#[tokio::test]
async fn a_newcomer_generates_edits_and_builds_a_policy_and_the_service_follows() {
    let folder = tempfile::tempdir().unwrap();
    let here = async |line| run(&mut shell(folder.path(), line)).await;
    let node = Process::start(&mut Process::demo(folder.path())).await;
    here("larder policy new my-notes").await.success();
    here("larder policy new my-notes").await.assert_failure(1, "not an empty folder");
    lock_versions(&folder.path().join("my-notes"));
    assert_contains(&here("cd my-notes && cargo test").await.success(), "1 passed");
    assert_contains(
        &here("larder policy build my-notes --out policies").await.success(),
        "policies/my-notes.wasm",
    );

    let is_kept = async |value: &str| {
        let reply = node.put("my-notes?id=7", value).await;
        reply.status == 200 && reply.json()["stored"] == true
    };
    until("the policy serves", async || is_kept(r#"{"secret": true}"#).await).await;
    assert!(!is_kept(r#"{"draft": true}"#).await);

    let source = folder.path().join("my-notes/src/lib.rs");
    let original = fs::read_to_string(&source).unwrap();
    fs::write(&source, original.replace(r#"item.get("draft")"#, "item.nonsense()")).unwrap();
    here("larder policy build my-notes").await.assert_failure(1, "does not compile");

    let _watching =
        shell(folder.path(), "exec larder policy build my-notes --watch 2>watch.log >&2")
            .spawn()
            .unwrap();
    let builds = || {
        fs::read_to_string(folder.path().join("watch.log"))
            .unwrap_or_default()
            .matches("Watching")
            .count()
    };
    until_compiled("the first build has failed", || builds() >= 1).await;
    fs::write(&source, original.replace(r#"item.get("draft")"#, r#"item.get("secret")"#)).unwrap();
    until_compiled("the edit is built", || builds() >= 2).await;
    until("the new predicate serves", async || is_kept(r#"{"draft": true}"#).await).await;
    assert!(!is_kept(r#"{"secret": true}"#).await);
}

#[tokio::test]
async fn check_and_explain_show_what_a_module_declares_and_decides() {
    let larder = async |line: &str| {
        run(&mut shell(&repository().join("policies"), &format!("larder policy {line}"))).await
    };
    assert_contains(
        &larder("check music.wasm").await.success(),
        "artist: integer (partition), page: integer, locale: text (matchable)",
    );
    larder("check built-from.sha256").await.assert_failure(1, "it is not WebAssembly");

    let page = larder("explain music.wasm artist-pages:3:0:EN --json").await.json();
    assert_eq!((&page["key"], &page["plan"]), (&json!("artist-pages:3:0:en"), &json!("indexed")));
    assert_eq!(page["hooks"][0]["decision"], r#""EN" becomes "en""#);
    assert!(page["hooks"][0]["seconds"].as_f64().unwrap() > 0.0);

    let price = larder(r#"explain shop.wasm price sku=mug --age 1s --value '{"max_age_ms": 500, "tags": ["brand:4"]}'"#).await.success();
    assert_contains(&price, "stored with no expiry, tagged `brand:4`");
    assert_contains(&price, "at an age of 1s, served, and reloaded in the background");
    larder("explain shop.wasm price id=1").await.assert_failure(2, "its key parts are: `sku`");
}

#[tokio::test]
async fn a_policy_takes_validates_and_reloads_its_settings() {
    let world = World::with_modules(
        &["tunable", "kv"],
        "settings.tunable = { min_stars = 4, lifetime = '10 min' }",
    )
    .await;
    let is_kept = async |id: u8, stars: u8| {
        world.put(&format!("review?id={id}"), json!({"stars": stars}).to_string()).await.json()["stored"]
            == true
    };
    assert_eq!((is_kept(1, 4).await, is_kept(2, 3).await), (true, false));
    assert_eq!(world.look_at("/v1/caches/review").await["settings"]["expire_after_write"], "10m");

    world.reconfigure("settings.tunable = { min_stars = 3, lifetime = '1h' }").await;
    assert!(is_kept(2, 3).await && world.has("review?id=1").await);

    for (settings, why) in [
        (
            "min_stars = 9, lifetime = '1h'",
            "it refuses `[settings.tunable]`: `min_stars` must be 5 or less",
        ),
        ("min_stars = 'many', lifetime = '1h'", "`min_stars`: invalid type"),
        ("min_stars = 1, lifetime = '10M'", "`lifetime`: `10M` could mean minutes or months"),
        ("min_stars = 1", "missing field `lifetime`"),
    ] {
        world
            .reconfigure(&format!("settings = {{ tunable = {{ {settings} }}, kv.size = 1 }}"))
            .await;
        assert_contains(&world.error_of("tunable.wasm").await.unwrap(), why);
        assert_contains(&world.error_of("kv.wasm").await.unwrap(), "it takes no settings");
        assert_eq!((is_kept(3, 3).await, is_kept(3, 2).await), (true, false));
    }
}
