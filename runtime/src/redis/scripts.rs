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
    WRITE = "entries", "listeners", "write";
    INVALIDATE = "entries", "listeners", "invalidate";
    INTEND = "entries", "intend";
    HOLD_FEED = "hold_feed";
    RAISE_SERIAL = "raise_serial";
    USE_TRANSACTION = "use_transaction";
    END_TRANSACTION = "end_transaction";
    TIDY = "entries", "tidy";
}
