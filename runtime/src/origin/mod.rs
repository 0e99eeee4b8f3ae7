//! The sources that a cache loads from.

mod demo;
mod http;

use std::sync::Arc;

use bytes::Bytes;

use self::demo::DemoOrigin;
use self::http::{HttpClient, HttpOrigin};
use crate::model::{CacheSpec, Key, Limits, LoadError, OriginSpec};

pub enum Origin {
    Http(Box<HttpOrigin>),
    Demo(DemoOrigin),
}

impl Origin {
    /// The origin's bytes for this key, not yet checked, or none if it has no such value.
    pub async fn read(&self, key: &Key) -> Result<Option<Bytes>, LoadError> {
        match self {
            Self::Http(origin) => origin.read(key).await,
            Self::Demo(origin) => Ok(Some(origin.read(key).await)),
        }
    }

    /// Says where it is, with no secret.
    pub fn describe(&self) -> &str {
        match self {
            Self::Http(origin) => origin.server(),
            Self::Demo(_) => "demo",
        }
    }
}

/// Makes origins, which share its pooled connections across reloads.
pub struct Origins {
    http: HttpClient,
    demo: bool,
    max_value_size: usize,
}

impl Origins {
    pub fn new(demo: bool, limits: &Limits) -> Result<Self, String> {
        Ok(Self { http: http::client()?, demo, max_value_size: limits.max_value_size })
    }

    /// The origin of a cache, or why the configured one does not fit it.
    pub fn open(
        &self,
        origin: Option<&OriginSpec>,
        cache: &Arc<CacheSpec>,
    ) -> Result<Option<Origin>, String> {
        Ok(match origin {
            Some(OriginSpec::Http(url)) => {
                let origin = HttpOrigin::new(self.http.clone(), url, cache, self.max_value_size)?;
                Some(Origin::Http(Box::new(origin)))
            }
            None if self.demo => DemoOrigin::of(cache).map(Origin::Demo),
            None => None,
        })
    }
}
