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
    SYNC = "sync";
    REGISTER = "listeners", "register";
    GET = "entries", "get";
    TOUCH = "entries", "touch";
    KEYS = "entries", "keys";
    CLAIM = "entries", "claim";
    CLAIM_STATUS = "entries", "claim_status";
    FILL = "entries", "fill";
    WRITE = "entries", "listeners", "ledger", "write";
    LEDGER_TAKE = "entries", "ledger", "ledger_take";
    LEDGER_REPORT = "entries", "ledger", "ledger_report";
    LEDGER_RESTORE = "entries", "ledger", "ledger_restore";
    LEDGER_READ = "entries", "ledger", "ledger_read";
    LEDGER_SCAN = "entries", "ledger", "ledger_scan";
    LEDGER_RESOLVE = "entries", "ledger", "ledger_resolve";
    INVALIDATE = "entries", "listeners", "invalidate";
    INTEND = "entries", "intend";
    TAKE_TURN = "take_turn";
    RAISE_SERIAL = "raise_serial";
    USE_TRANSACTION = "use_transaction";
    CLOSE_TRANSACTION = "close_transaction";
    FORGET_TRANSACTION = "forget_transaction";
    TIDY = "entries", "tidy";
}
