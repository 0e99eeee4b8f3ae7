//! The settings of Redis under which it can lose a write that it has acknowledged.

use std::collections::HashMap;

use redis::{InfoDict, cmd};

use super::Redis;

impl Redis {
    /// Says nothing of what this user may not ask.
    pub async fn durability_risks(&self) -> Vec<&'static str> {
        let Ok(session) = self.link(0).session(self.spec.timeout).await else { return Vec::new() };
        let connection = &mut session.connection();
        let info = session.in_time(cmd("INFO").query_async::<InfoDict>(connection)).await.ok();
        let figure =
            |name| info.as_ref().and_then(|info| info.get::<String>(name)).unwrap_or_default();
        let config = session
            .in_time(
                cmd("CONFIG")
                    .arg("GET")
                    .arg("appendfsync")
                    .query_async::<HashMap<String, String>>(connection),
            )
            .await;
        let syncs_late = config.is_ok_and(|config| config.values().any(|mode| mode != "always"));
        let risks = [
            (figure("aof_enabled") == "0", "`appendonly` is off"),
            (figure("aof_enabled") == "1" && syncs_late, "`appendfsync` is not `always`"),
            (
                figure("maxmemory") != "0" && figure("maxmemory_policy").starts_with("allkeys"),
                "its `maxmemory-policy` evicts keys that have no expiry",
            ),
        ];
        risks.into_iter().filter_map(|(holds, risk)| holds.then_some(risk)).collect()
    }
}
