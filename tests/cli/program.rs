//! The program: flags, the config file, the demo, and stopping.

use std::fs;
use std::process::Command;

use crate::support::*;

#[test]
fn the_committed_modules_are_as_new_as_their_sources() {
    let check =
        Command::new(repository().join("scripts/build-policies")).arg("--check").output().unwrap();
    assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stderr));
}

#[tokio::test]
async fn the_demo_serves_the_committed_modules_and_its_own_examples_work() {
    let data = tempfile::tempdir().unwrap();
    let mut command = Process::command(repository());
    let node = Process::start(
        command.args(["--demo", "--listen", "127.0.0.1:0", "--data-dir"]).arg(data.path()),
    )
    .await;
    node.until_logged("/v1/policies'").await;
    let mut printed = String::new();
    for line in node.log().lines().filter(|line| line.starts_with("  curl")) {
        let curl = Command::new("sh")
            .args(["-c", &format!("{line} --fail --silent --noproxy '*'")])
            .output()
            .unwrap();
        assert!(curl.status.success(), "{line}");
        printed += str::from_utf8(&curl.stdout).unwrap();
    }
    for wanted in [
        "fwd=miss; stored",
        "Song No. 7",
        "\"placeholder\":true",
        "Third user",
        "hello",
        "shop.wasm",
    ] {
        assert_contains(&printed, wanted);
    }
    assert!(!node.log().contains("WARN"), "{}", node.log());
    assert!(fs::read_dir(data.path().join("compiled")).unwrap().next().is_some());
}

#[tokio::test]
async fn sigterm_answers_the_requests_under_way_and_exits_cleanly() {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    let mut node = Process::on(&site).await;
    let idle = tokio::net::TcpStream::connect(node.address).await.unwrap();
    let (read, held) = site.origin.hold_one(|| node.start_get("song?id=7")).await;
    node.signal("TERM");
    node.until_logged("stopping").await;
    drop(held);
    assert_eq!(read.await.unwrap().status, 200);
    assert!(node.exit_status().await.success());
    assert!(!node.log().contains("still under way"));
    drop(idle);
}

#[tokio::test]
async fn flags_beat_variables_which_beat_the_file() {
    let site = Site::new(Backend::Memory, &["music"], "").await;
    for name in ["kv", "shop"] {
        fs::create_dir(site.path(name)).unwrap();
        fs::copy(module(name), site.path(&format!("{name}/{name}.wasm"))).unwrap();
    }
    let serving = async |command: &mut _| {
        Process::start(command).await.look_at("/v1/policies").await["modules"][0]["file"].take()
    };
    // From another folder, as paths in the file are relative to the file.
    let mut command = Process::command(&site.path("kv"));
    assert_eq!(serving(command.args(["--config", "../larder.toml"])).await, "music.wasm");
    assert_eq!(serving(command.env("LARDER_POLICIES", ".")).await, "kv.wasm");
    assert_eq!(serving(command.args(["--policies", "../shop"])).await, "shop.wasm");
}

#[tokio::test]
async fn the_config_file_is_read_as_people_save_it() {
    let site = Site::new(Backend::Memory, &["kv"], "").await;
    let text = "\u{feff}listen = '127.0.0.1:0'\r\n[caches.kv]\r\nexpire_after_write = '${LIFE} Min'\r\nmax_entries = '${LIFE}'\r\n";
    fs::write(
        site.path("larder.toml"),
        text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    )
    .unwrap();
    let node = Process::start(Process::command(site.folder()).env("LIFE", "10")).await;
    let settings = node.look_at("/v1/caches/kv").await["settings"].take();
    assert_eq!(
        (&settings["expire_after_write"], &settings["max_entries"]),
        (&json!("10m"), &json!(10))
    );
}

#[tokio::test]
async fn a_bad_start_names_its_cause() {
    let site = Site::new(Backend::Memory, &["kv"], "").await;
    for (config, cause) in [
        ("\n[memory]\nmax_size = 'lots'", "larder.toml, line 3: expected a size"),
        ("[memory]\naccept_pushes = true", "belongs at the top of the file"),
        ("[memroy]", "did you mean `memory`?"),
        ("defaults.load_timeout = 5", "a duration with a unit"),
        ("service = '${LARDER_UNSET}'", "`LARDER_UNSET` is not set"),
        ("caches.kv.origin = 'http://127.0.0.1/'", "a TOML table such as"),
        ("caches.kv.origin.http = 'http://127.0.0.1/{id}'", "its key parts are: `key`"),
        ("caches.kv.single_flight = 'redis'", "needs Redis"),
        (&format!("listen = '{}'", site.origin.address), "choose another with `--listen`"),
    ] {
        fs::write(site.path("larder.toml"), config).unwrap();
        assert_contains(&Process::refusal(&mut Process::command(site.folder())).await, cause);
    }
    let missing =
        Process::refusal(Process::command(site.folder()).args(["--config", "other.toml"])).await;
    assert_contains(&missing, "other.toml: cannot read it");
}
