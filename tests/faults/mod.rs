//! A short run of the fault test in this folder. `scripts/faults` makes the long one.

use crate::support::*;

#[tokio::test]
async fn a_short_run_under_every_kind_of_fault_breaks_no_promise() {
    let (program, compiled) = (env!("CARGO_BIN_EXE_larder"), env!("CARGO_TARGET_TMPDIR"));
    let line = format!(
        "scripts/faults --seed 1 --seconds 20 --program '{program}' --data-dir '{compiled}/larder'"
    );
    assert_contains(&run(&mut shell(repository(), &line)).await.success(), "No violation");
}
