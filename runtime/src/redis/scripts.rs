//! The Lua scripts. Each change is one script, and so atomic.

use std::sync::LazyLock;

use super::net::Patience;

/// A script, and how long its callers wait for a slot that is moving.
pub struct Script {
    pub lua: redis::Script,
    pub patience: Patience,
}

/// It is sent whole, as the commands before it in its transaction must not run without it.
pub const WRITE_PLAIN: &str = concat!(
    include_str!("lua/shard.lua"),
    include_str!("lua/many_shards.lua"),
    include_str!("lua/entries.lua"),
    include_str!("lua/listeners.lua"),
    include_str!("lua/write_plain.lua")
);

/// Each script is `shard.lua`, then the named files.
macro_rules! scripts {
    ($patience:ident; $($name:ident = $($file:literal),+;)*) => {$(
        pub static $name: LazyLock<Script> = LazyLock::new(|| Script {
            lua: redis::Script::new(concat!(include_str!("lua/shard.lua"), $(include_str!(concat!("lua/", $file, ".lua"))),+)),
            patience: Patience::$patience,
        });
    )*};
}

scripts! {
    Long;
    WRITE = "many_shards", "entries", "listeners", "outbox", "writing", "write";
    WRITE_TOGETHER = "many_shards", "entries", "listeners", "writing", "write_together";
    INVALIDATE = "many_shards", "entries", "listeners", "invalidate";
    GET_LATEST = "one_shard", "entries", "get";
    KEYS = "one_shard", "entries", "keys";
    OUTBOX_READ = "one_shard", "entries", "outbox", "outbox_copies", "outbox_read";
    OUTBOX_EPOCH = "one_shard", "entries", "outbox", "outbox_copies", "outbox_epoch";
    OUTBOX_SCAN = "one_shard", "entries", "outbox", "outbox_scan";
    OUTBOX_RESOLVE = "one_shard", "entries", "listeners", "outbox", "outbox_change", "outbox_resolve";
    RAISE_SERIAL = "one_shard", "raise_serial";
    USE_TRANSACTION = "one_shard", "use_transaction";
    CLOSE_TRANSACTION = "one_shard", "close_transaction";
    FORGET_TRANSACTION = "one_shard", "forget_transaction";
}

scripts! {
    Brief;
    SYNC = "one_shard", "sync";
    REGISTER = "one_shard", "listeners", "register";
    GET = "one_shard", "entries", "get";
    COMPARE = "one_shard", "entries", "compare";
    TOUCH = "one_shard", "entries", "touch";
    CLAIM = "one_shard", "entries", "claim";
    CLAIM_AGE = "one_shard", "entries", "claim_age";
    CLAIM_STATUS = "one_shard", "entries", "claim_status";
    FILL = "one_shard", "entries", "fill";
    INTEND = "one_shard", "entries", "intend";
    OUTBOX_TAKE = "one_shard", "entries", "outbox", "outbox_take";
    OUTBOX_REPORT = "one_shard", "entries", "listeners", "outbox", "outbox_change",
        "outbox_copies", "outbox_versioned", "outbox_unordered", "outbox_report";
    OUTBOX_RESTORE = "one_shard", "entries", "listeners", "outbox", "outbox_change",
        "outbox_copies", "outbox_versioned", "outbox_unordered", "outbox_restore";
    OUTBOX_COUNT = "many_shards", "entries", "outbox", "outbox_count";
    LOCK_JOB = "one_shard", "lock_job";
    TIDY = "one_shard", "entries", "tidy";
    PRUNE = "one_shard", "prune";
    FLEET_BEAT = "one_shard", "fleet", "fleet_beat";
    FLEET_READ = "one_shard", "fleet", "fleet_read";
    FLEET_PROPOSE = "one_shard", "fleet", "fleet_propose";
    FLEET_COMMIT = "one_shard", "fleet", "fleet_commit";
    FLEET_TIDY = "one_shard", "fleet", "fleet_tidy";
    FLEET_LEAVE = "one_shard", "fleet", "fleet_leave";
}
