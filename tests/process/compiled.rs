//! The compiled modules in the data folder.

use std::path::PathBuf;

use crate::support::*;

/// Beside each compiled module, wasmtime counts its uses in a file.
fn counters(site: &Site) -> Vec<PathBuf> {
    let list =
        |folder| std::fs::read_dir(folder).into_iter().flatten().map(|file| file.unwrap().path());
    let files = list(site.path("data/compiled/modules")).flat_map(list);
    files.filter(|file| file.extension().is_some_and(|ending| ending == "stats")).collect()
}

/// Packing it harder would take 150 MiB, at a moment that nobody could foresee.
#[tokio::test]
async fn a_module_that_is_often_loaded_is_not_packed_again() {
    let site = Site::new(Backend::Memory, &["numbered"], "data_dir = 'data'").await;
    let first = Process::on(&site).await;
    until("its uses are counted", async || counters(&site).len() == 1).await;
    drop(first);
    let counter = counters(&site).remove(0);
    let packed = || std::fs::read(counter.with_extension("")).unwrap();
    let before = packed();
    std::fs::write(&counter, "usages = 1000000\noptimized-compression = 3\n").unwrap();

    let _second = Process::on(&site).await;
    // One thread looks after all the modules, in turn.
    site.install("kv", "kv");
    until("the next module has had its turn", async || counters(&site).len() == 2).await;
    assert_contains(&std::fs::read_to_string(&counter).unwrap(), "usages = 1000001");
    assert!(packed() == before);
}
