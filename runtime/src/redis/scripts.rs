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
    CLAIM_STATUS = "one_shard", "entries", "claim_status";
    FILL = "one_shard", "entries", "fill";
    WRITE = "many_shards", "entries", "listeners", "ledger", "write";
    LEDGER_TAKE = "one_shard", "entries", "ledger", "ledger_take";
    LEDGER_REPORT = "one_shard", "entries", "listeners", "ledger", "ledger_change", "ledger_report";
    LEDGER_RESTORE = "one_shard", "entries", "listeners", "ledger", "ledger_change", "ledger_restore";
    LEDGER_READ = "one_shard", "entries", "ledger", "ledger_read";
    LEDGER_SCAN = "one_shard", "entries", "ledger", "ledger_scan";
    LEDGER_COUNT = "one_shard", "entries", "ledger", "ledger_count";
    LEDGER_RESOLVE = "one_shard", "entries", "listeners", "ledger", "ledger_change", "ledger_resolve";
    INVALIDATE = "many_shards", "entries", "listeners", "invalidate";
    INTEND = "one_shard", "entries", "intend";
    TAKE_TURN = "one_shard", "take_turn";
    RAISE_SERIAL = "one_shard", "raise_serial";
    USE_TRANSACTION = "one_shard", "use_transaction";
    CLOSE_TRANSACTION = "one_shard", "close_transaction";
    FORGET_TRANSACTION = "one_shard", "forget_transaction";
    TIDY = "one_shard", "entries", "tidy";
}
