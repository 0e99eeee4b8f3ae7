//! Settings as people really type them.

use crate::support::*;

/// What `--check` makes of a file with just this text.
async fn check(text: &str) -> Ran {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    let data = format!("data_dir = '{}/larder'\n", env!("CARGO_TARGET_TMPDIR"));
    std::fs::write(site.path("larder.toml"), data + text).unwrap();
    run(&mut shell(site.folder(), "larder serve --check")).await
}

#[tokio::test]
async fn a_likely_slip_is_named_in_a_warning() {
    let origin = |path: &str| format!("caches.song.origin.http = 'http://127.0.0.1:1{path}'");
    for (text, warning) in [
        (
            "memory.max_size = 256".to_owned(),
            "only 256 bytes; if it was written with no unit, did you mean \"256 MiB\"",
        ),
        ("limits.max_value_size = '8'".to_owned(), "`limits.max_value_size` is only 8 bytes"),
        (
            "[[security.tokens]]\ntoken = '$TOKEN_FOR_THE_SHOP'\nrights = 'read'".to_owned(),
            "write `${NAME}`",
        ),
        (origin("/songs/:id"), "has `:id`, which is sent as it stands; write `{id}`"),
        (origin("/songs?id=<id>"), "has `<id>`"),
        (origin("/songs"), "every key loads the same URL"),
    ] {
        let ran = check(&text).await;
        assert_contains(&ran.err, warning);
        ran.success();
    }
    let sound = format!(
        "memory.max_size = '1 MiB'\n{}\ncaches.app-settings.origin.http = 'http://127.0.0.1:1/'",
        origin("/{id}")
    );
    assert_eq!(check(&sound).await.err, "");
}

#[tokio::test]
async fn a_character_that_only_looks_right_is_named_as_the_cause() {
    for (text, cause) in [
        ("memory.max_size = “256 MiB”", "line 2: it has curly quotes"),
        ("memory.max_size = \"256 MiB”", "curly quotes"),
        ("service = ‘shop’", "curly quotes"),
        ("memory.max_size\u{a0}= '1 GiB'", "a no-break space"),
        ("[memory]\n\u{a0}\u{a0}max_size = '1 GiB'", "line 3: it has a no-break space"),
        ("service = 'my\u{a0}shop'", "a no-break space"),
        ("\u{200b}service = 'shop'", "an invisible character"),
        ("[caches.artist–pages]", "a typographic dash"),
    ] {
        check(text).await.assert_failure(1, cause);
    }
    let ran = check("servce = 'a “b”' # “c”").await;
    ran.assert_failure(1, "did you mean `service`");
}

#[tokio::test]
async fn what_is_off_by_default_can_be_turned_off() {
    let on = "[defaults]\nearly_refresh = '1s'\nstale_on_failure = '1s'\nstale_on_timeout = '1s'
        remember_absence = '1s'\nmax_entries = 5\nsnapshot.store = 'snapshots'\n[caches.kv]\n";
    let keys = "early_refresh stale_on_failure stale_on_timeout remember_absence max_entries snapshot origin audit write";
    let settings = async |config: &str| {
        World::with_modules(&["kv"], config).await.look_at("/v1/caches/kv").await["settings"]
            .clone()
    };
    let usual = settings("").await;
    assert_ne!(settings(on).await, usual);
    for word in ["'off'", "'None'", "false"] {
        let off = String::from_iter(keys.split(' ').map(|key| format!("{key} = {word}\n")));
        assert_eq!(settings(&format!("resp_listen = {word}\n{on}{off}")).await, usual, "{word}");
    }
}
