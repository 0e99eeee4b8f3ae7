//! The `[redis]` table.

use std::path::{Path, PathBuf};
use std::time::Duration;

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde::Deserialize;

use super::typed::{FromSetting, Typed, get};
use super::units::{Name, Period};
use crate::model::{MAX_SHARDS, OnOutage, RedisServers, RedisSpec, Secret, TlsFiles, USUAL_SHARDS};

#[derive(Debug, Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RedisTable {
    url: Option<Typed<RedisUrl>>,
    cluster: Option<Vec<Typed<RedisUrl>>>,
    sentinel: Option<SentinelTable>,
    ca_file: Option<Typed<PathBuf>>,
    cert_file: Option<Typed<PathBuf>>,
    key_file: Option<Typed<PathBuf>>,
    namespace: Option<Typed<Name>>,
    shards: Option<Typed<ShardCount>>,
    max_lag: Option<Typed<Period>>,
    timeout: Option<Typed<Period>>,
    on_outage: Option<Typed<OnOutage>>,
    history: Option<Typed<Period>>,
    claim_lifetime: Option<Typed<Period>>,
    check_interval: Option<Typed<Period>>,
}

#[derive(Debug, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a TOML table such as { urls = [\"redis://host:26379\"], master = \"name\" }"
)]
struct SentinelTable {
    urls: Vec<Typed<RedisUrl>>,
    master: Typed<String>,
    username: Option<Typed<String>>,
    password: Option<Typed<String>>,
    db: Option<Typed<u16>>,
    tls: Option<Typed<bool>>,
}

impl RedisTable {
    /// None if no server is named, here or by the flag.
    pub fn into_spec(
        self,
        folder: &Path,
        flag: Option<&Secret>,
    ) -> Result<Option<RedisSpec>, String> {
        let servers = match (flag, get(self.url), self.cluster, self.sentinel) {
            (Some(url), ..) => RedisServers::Single(url.clone()),
            (None, None, None, None) => return Ok(None),
            (None, Some(url), None, None) => RedisServers::Single(url.0),
            (None, None, Some(seeds), None) => RedisServers::Cluster(urls(seeds, "redis.cluster")?),
            (None, None, None, Some(sentinel)) => sentinel.into_servers()?,
            _ => {
                return Err(
                    "`[redis]` takes one of `url`, `cluster` and `sentinel`; remove the others"
                        .to_owned(),
                );
            }
        };
        let period = |setting, seconds| {
            get(setting).map_or(Duration::from_secs(seconds), |Period(period)| period)
        };
        let identity = match (get(self.cert_file), get(self.key_file)) {
(None, None) => None,
(Some(certificate), Some(key)) => Some(TlsFiles { certificate: folder.join(certificate), key: folder.join(key) }),
_ => return Err("a client certificate needs both `redis.cert_file` and `redis.key_file`; they may name one file".to_owned()),
};
        Ok(Some(RedisSpec {
            servers,
            identity,
            shards: get(self.shards).map_or(USUAL_SHARDS, |ShardCount(count)| count),
            ca_file: get(self.ca_file).map(|file| folder.join(file)),
            namespace: get(self.namespace).map_or_else(|| "larder".to_owned(), |name| name.0),
            max_lag: period(self.max_lag, 1),
            timeout: period(self.timeout, 1),
            on_outage: get(self.on_outage).unwrap_or(OnOutage::Bypass),
            history: period(self.history, 300),
            claim_lifetime: period(self.claim_lifetime, 3),
            check_interval: period(self.check_interval, 10),
        }))
    }
}

impl SentinelTable {
    fn into_servers(self) -> Result<RedisServers, String> {
        let escaped = |text| {
            utf8_percent_encode(&get::<String>(text).unwrap_or_default(), NON_ALPHANUMERIC)
                .to_string()
        };
        let scheme = if get(self.tls) == Some(true) { "rediss" } else { "redis" };
        let (user, password, db) =
            (escaped(self.username), escaped(self.password), get(self.db).unwrap_or_default());
        Ok(RedisServers::Sentinel {
            urls: urls(self.urls, "redis.sentinel.urls")?,
            master: self.master.0,
            master_url: Secret::new(format!("{scheme}://{user}:{password}@master/{db}")),
        })
    }
}

fn urls(list: Vec<Typed<RedisUrl>>, key: &str) -> Result<Vec<Secret>, String> {
    if list.is_empty() {
        return Err(format!("`{key}` is empty; name at least one server"));
    }
    Ok(list.into_iter().map(|Typed(RedisUrl(url))| url).collect())
}

#[derive(Debug)]
struct ShardCount(usize);

impl FromSetting for ShardCount {
    const EXPECTED: &'static str = "a whole number from 1 to 256";

    fn from_setting(text: &str) -> Result<Self, String> {
        let count = text.trim().parse().ok().filter(|count| (1..=MAX_SHARDS).contains(count));
        count.map(Self).ok_or_else(|| format!("`{text}` is not {}", Self::EXPECTED))
    }
}

#[derive(Debug)]
struct RedisUrl(Secret);

impl FromSetting for RedisUrl {
    const EXPECTED: &'static str = "a URL such as \"redis://127.0.0.1:6379\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Ok(Self(redis_url(text)))
    }
}

/// `host:port` alone means `redis://host:port`. The rest is checked where no message quotes it.
pub fn redis_url(text: &str) -> Secret {
    let text = text.trim();
    Secret::new(if text.contains("://") { text.to_owned() } else { format!("redis://{text}") })
}

impl FromSetting for OnOutage {
    const EXPECTED: &'static str = "\"bypass\" or \"serve-stale\"";

    fn from_setting(text: &str) -> Result<Self, String> {
        Self::one_of(text, [("bypass", Self::Bypass), ("serve-stale", Self::ServeStale)])
    }
}
