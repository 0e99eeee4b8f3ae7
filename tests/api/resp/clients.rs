//! The examples in `docs/examples`, with unmodified clients.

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
