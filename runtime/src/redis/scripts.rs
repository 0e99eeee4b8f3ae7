//! The Lua scripts. Each change is one script, and so atomic.

use std::sync::LazyLock;

use redis::Script;

/// Each script is `shard.lua`, then the named files.
macro_rules! scripts {
    ($($name:ident = $($file:literal),+;)*) => {$(
        pub static $name: LazyLock<Script> = LazyLock::new(|| {
            Script::new(concat!(include_str!("lua/shard.lua"), $(include_str!(concat!("lua/", $file, ".lua"))),+))
        });
    )*};
}

scripts! {
    SYNC = "one_shard", "sync";
    REGISTER = "one_shard", "listeners", "register";
    GET = "one_shard", "entries", "get";
    TOUCH = "one_shard", "entries", "touch";
    KEYS = "one_shard", "entries", "keys";
    CLAIM = "one_shard", "entries", "claim";
    CLAIM_AGE = "one_shard", "entries", "claim_age";
    CLAIM_STATUS = "one_shard", "entries", "claim_status";
    FILL = "one_shard", "entries", "fill";
    WRITE = "many_shards", "entries", "listeners", "outbox", "write";
    OUTBOX_TAKE = "one_shard", "entries", "outbox", "outbox_take";
    OUTBOX_REPORT = "one_shard", "entries", "listeners", "outbox", "outbox_change",
        "outbox_copies", "outbox_versioned", "outbox_unordered", "outbox_report";
    OUTBOX_RESTORE = "one_shard", "entries", "listeners", "outbox", "outbox_change",
        "outbox_copies", "outbox_versioned", "outbox_unordered", "outbox_restore";
    OUTBOX_READ = "one_shard", "entries", "outbox", "outbox_read";
    OUTBOX_SCAN = "one_shard", "entries", "outbox", "outbox_scan";
    OUTBOX_COUNT = "one_shard", "entries", "outbox", "outbox_count";
    OUTBOX_RESOLVE = "one_shard", "entries", "listeners", "outbox", "outbox_change", "outbox_resolve";
    INVALIDATE = "many_shards", "entries", "listeners", "invalidate";
    INTEND = "one_shard", "entries", "intend";
    LOCK_JOB = "one_shard", "lock_job";
    RAISE_SERIAL = "one_shard", "raise_serial";
    USE_TRANSACTION = "one_shard", "use_transaction";
    CLOSE_TRANSACTION = "one_shard", "close_transaction";
    FORGET_TRANSACTION = "one_shard", "forget_transaction";
    TIDY = "one_shard", "entries", "tidy";
}
