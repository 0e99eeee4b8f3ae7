//! Random commands go to Larder and to a real Redis, and every reply must be the same.

use fastrand::Rng;

use super::*;

on_every_backend!(every_reply_is_redis_own);

const ROUNDS: u64 = 40;
const COMMANDS_IN_A_ROUND: usize = 120;

/// Each small letter stands for one of these. Times lie far apart, so that no reply depends on when it is given.
const CHOICES: [(char, &[&str]); 9] = [
    (
        'k',
        &["a", "b", "kv:a", ":1:template.cache.top.ann", ":1:views.decorators.cache.cache_page.é"],
    ),
    ('v', &["1", "-7", "0", "x", "", "007", "1.5", "9223372036854775807", "-9223372036854775808"]),
    ('n', &["1", "-3", "100", "x", "+1", "9223372036854775807", "-9223372036854775808"]),
    ('s', &["100000", "0", "-1", "x", "9223372036854775807", "9223372036854775"]),
    ('t', &["4000000000", "4100000000", "1", "0", "-1", "9223372036854775807"]),
    ('m', &["4000000000000", "4000000000400", "4100000000000", "1", "x"]),
    ('c', &["NX", "xx", "GT", "LT", "XX GT", "NX XX", "GT LT", "no"]),
    (
        'o',
        &[
            "NX",
            "xx",
            "GET",
            "KEEPTTL",
            "EX s",
            "PX 900000000",
            "EXAT t",
            "PXAT m",
            "PERSIST",
            "EX",
        ],
    ),
    ('p', &["*", "?", "[ab]", ":1:*", "*[^a]", "*.??"]),
];

const SHAPES: &str = "SET k v, SET k v, SET k v o, SET k v o, SET k v o o, SETNX k v, SETEX k s v, PSETEX k s0 v, GET k, GET, \
    MGET k k k, MSET k v k v, MSET k v k, MSETNX k v k v, GETSET k v, GETDEL k, GETEX k, GETEX k o, GETEX k o o, STRLEN k, \
    TYPE k, DEL k k, UNLINK k, EXISTS k k, TOUCH k k, INCR k, DECR k, INCRBY k n, DECRBY k n, EXPIRE k s, EXPIREAT k t, \
    EXPIREAT k t c, PEXPIREAT k m c, PERSIST k, TTL k, PTTL k, EXPIRETIME k, PEXPIRETIME k, ECHO v, \
    MULTI, MULTI, EXEC, EXEC, EXEC, DISCARD, WATCH k k, UNWATCH";
const OUTSIDE_TRANSACTIONS: &str = "KEYS p, DBSIZE, FLUSHDB v";

fn fill_in(shape: &str, random: &mut Rng) -> String {
    let word = |word: &str| match CHOICES.iter().find(|(letter, _)| word == letter.to_string()) {
        Some((_, choices)) => match *random.choice(*choices).unwrap() {
            several if several.contains(' ') => fill_in(several, random),
            one => one.to_owned(),
        },
        None => word.replace("s0", "900000000"),
    };
    Vec::from_iter(shape.split(' ').map(word)).join(" ")
}

/// Keys come in any order, and a time that counts from now differs a little.
fn are_alike(command: &str, ours: &Value, theirs: &Value) -> bool {
    let sorted = |keys: &Value| {
        keys.as_array()
            .map(|keys| std::collections::BTreeSet::from_iter(keys.iter().map(Value::to_string)))
    };
    match (command.split(' ').next().unwrap(), ours.as_i64().zip(theirs.as_i64())) {
        ("KEYS", _) => sorted(ours) == sorted(theirs),
        ("TTL" | "EXPIRETIME", Some((ours, theirs))) if theirs > 0 => ours.abs_diff(theirs) < 600,
        ("PTTL" | "PEXPIRETIME", Some((ours, theirs)))
            if theirs > 0 && theirs < 4_000_000_000_000 =>
        {
            ours.abs_diff(theirs) < 600_000
        }
        _ => ours == theirs,
    }
}

async fn every_reply_is_redis_own(backend: Backend) {
    let site = Site::new(backend, &["kv", "django"], &format!("{DEFAULT}resp_listen = 0")).await;
    let (node, real) = (Process::on(&site).await, Redis::single("").await);
    let mut larder = Resp::connect(node.resp_address()).await;
    let mut redis = Resp::connect(([127, 0, 0, 1], real.servers[0].port).into()).await;
    for seed in 0..ROUNDS {
        let (mut random, mut sent, mut queued) =
            (Rng::with_seed(seed), Vec::new(), None::<Vec<String>>);
        let mut watches_an_absence = false;
        for step in 0..COMMANDS_IN_A_ROUND {
            let outside = OUTSIDE_TRANSACTIONS.split(", ").filter(|_| queued.is_none());
            let shapes = Vec::from_iter(SHAPES.split(", ").chain(outside));
            let shape = match ["MULTI", "DISCARD", "FLUSHALL"].get(step) {
                Some(tidying) => tidying,
                None => *random.choice(&shapes).unwrap(),
            };
            let command = fill_in(shape, &mut random);
            if command == "DBSIZE" {
                // Redis counts an expired key until it is asked for.
                redis.ask(&format!("EXISTS {}", CHOICES[0].1.join(" "))).await;
            }
            let (ours, theirs) = tokio::join!(larder.ask(&command), redis.ask(&command));
            sent.push(command.clone());
            // To `WATCH`, a key that had no value and has none again is unchanged.
            if command == "EXEC" && watches_an_absence && theirs.is_null() && ours.is_array() {
                break;
            }
            let is_alike = match (&ours, &theirs, &queued) {
                (Value::Array(ours), Value::Array(theirs), Some(queued))
                    if ours.len() == theirs.len() =>
                {
                    queued
                        .iter()
                        .zip(ours.iter().zip(theirs))
                        .all(|(command, (ours, theirs))| are_alike(command, ours, theirs))
                }
                _ => are_alike(&command, &ours, &theirs),
            };
            assert!(
                is_alike,
                "seed {seed}: Larder says {ours}, and Redis {theirs}, after {sent:#?}"
            );
            match (shape, &mut queued) {
                ("MULTI", None) => queued = Some(Vec::new()),
                ("EXEC" | "DISCARD", Some(_)) | ("UNWATCH", None) => {
                    (queued, watches_an_absence) = (None, false)
                }
                ("WATCH k k", None) => {
                    watches_an_absence |=
                        redis.ask(&command.replacen("WATCH", "EXISTS", 1)).await != 2;
                }
                (_, Some(queued)) if theirs == "QUEUED" => queued.push(command),
                _ => {}
            }
        }
    }
}

#[tokio::test]
async fn floats_add_up_as_in_redis() {
    let (world, real) = (application(Backend::Memory, "").await, Redis::single("").await);
    let mut larder = world.resp().await;
    let mut redis = Resp::connect(([127, 0, 0, 1], real.servers[0].port).into()).await;
    for step in [
        "0.1",
        "0.2",
        "-0.3",
        "5.0e3",
        "0.25",
        "x",
        "inf",
        "nan",
        "",
        "-5000.25",
        "9007199254740993",
    ] {
        let command = format!("INCRBYFLOAT a {step}");
        assert_eq!(larder.ask(&command).await, redis.ask(&command).await, "{step}");
    }
}
