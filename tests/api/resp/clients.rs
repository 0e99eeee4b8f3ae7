//! Unmodified clients: the examples in `docs/examples`, and the cache libraries of applications.

use crate::support::*;

async fn assert_example_works(program: &str, file: &str) {
    let folder = tempfile::tempdir().unwrap();
    let node = Process::start(&mut Process::demo(folder.path())).await;
    let url =
        if file.ends_with(".sh") { node.url() } else { format!("redis://{}", node.resp_address()) };
    let mut example =
        shell(&repository().join("docs/examples"), &format!("'{program}' {file} {url}"));
    let printed = run(example.env("NODE_PATH", tool("node_modules"))).await.success();
    assert_contains(&printed, "Song No. 7");
    assert_eq!(
        (printed.matches("loading").count(), printed.matches("42 sold").count()),
        (1, 2),
        "{printed}"
    );
}

#[tokio::test]
async fn redis_py() {
    assert_example_works(tool("bin/python").to_str().unwrap(), "redis_py.py").await;
}

#[tokio::test]
async fn ioredis() {
    assert_example_works("node", "ioredis.cjs").await;
}

#[tokio::test]
async fn plain_http() {
    assert_example_works("bash", "curl.sh").await;
}

/// Runs a program of `tests/clients` against a node with a default cache and Django's spellings.
async fn drive(backend: Backend, program: &str, file: &str) -> String {
    let site =
        Site::new(backend, &["kv", "django"], &format!("{}resp_listen = 0", super::DEFAULT)).await;
    let node = Process::on(&site).await;
    let line =
        format!("'{program}' {file} redis://{}/0 '{}'", node.resp_address(), tool("").display());
    run(&mut shell(&repository().join("tests/clients"), &line)).await.success()
}

async fn python_clients_work_with_only_the_url_changed(backend: Backend) {
    let printed = drive(backend, tool("bin/python").to_str().unwrap(), "python_clients.py").await;
    assert_eq!(printed.matches("works").count(), 7, "{printed}");
}

async fn node_clients_work_with_only_the_url_changed(backend: Backend) {
    let printed = drive(backend, "node", "node_clients.cjs").await;
    assert_eq!(printed.matches("works").count(), 5, "{printed}");
}

on_every_backend!(
    python_clients_work_with_only_the_url_changed,
    node_clients_work_with_only_the_url_changed
);

#[tokio::test]
async fn one_invalidation_clears_a_django_fragment_for_every_user() {
    let printed = drive(
        Backend::Memory,
        tool("bin/python").to_str().unwrap(),
        "../../docs/examples/django_site.py",
    )
    .await;
    let pages = [
        "ann: 1 on sale",
        "bob: 1 on sale",
        "ann: 1 on sale",
        "bob: 1 on sale",
        "ann: 2 on sale",
        "bob: 2 on sale",
    ];
    assert_eq!(Vec::from_iter(printed.lines()), pages);
}
