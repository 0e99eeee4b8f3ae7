use std::hint::black_box;

/// Misbehaves in the named way, or returns the name.
pub fn commit(how: &str) -> String {
    match how {
        "loop" => loop {
            black_box(());
        },
        "panic" => panic!("out of tea"),
        "overflow" => descend(0).to_string(),
        "bomb" => black_box(Vec::<u8>::with_capacity(1 << 30)).len().to_string(),
        "giant" => "x".repeat(10 << 20),
        _ => how.to_owned(),
    }
}

fn descend(depth: u64) -> u64 {
    if black_box(depth) == u64::MAX { 0 } else { black_box(descend(depth + 1)) ^ depth }
}
