//! What is known of a route. Both the router and the OpenAPI description are made from this.

use futures_util::future::BoxFuture;
use http::Method;

use super::problem::Reply;
use super::request::Request;
use super::service::Service;
use crate::engine::Engine;
use crate::model::{Forbidden, Grant, Rights};

/// One method and path, with its rights and its handler.
pub struct Route {
    pub method: Method,
    /// With at most one `{placeholder}`.
    pub path: &'static str,
    pub id: &'static str,
    pub summary: &'static str,
    pub needs: Needs,
    /// These three name parameters, request bodies and responses in `components.json`.
    pub parameters: &'static [&'static str],
    pub body: Option<&'static str>,
    pub replies: &'static [(u16, &'static str)],
    pub handler: fn(Call) -> BoxFuture<Reply>,
}

/// The rights that a route asks for.
#[derive(Clone, Copy, PartialEq)]
pub enum Needs {
    Nothing,
    /// On the cache in the path.
    OnCache(Rights),
    /// The handler checks or filters by cache.
    OnAny(Rights),
    OnAll(Rights),
}

/// What a handler is given.
pub struct Call<'a> {
    pub service: &'a Service,
    pub engine: &'a Engine,
    pub grant: &'a Grant,
    /// Every route of the API.
    pub routes: &'static [Route],
    /// What stands for the placeholder in the path.
    pub name: &'a str,
    pub request: Request,
}

impl Route {
    /// What stands for the placeholder, if this is the route's path.
    pub fn fit<'a>(&self, path: &'a str) -> Option<&'a str> {
        let path = path.trim_end_matches('/');
        let Some((before, rest)) = self.path.split_once('{') else {
            return (path == self.path.trim_end_matches('/')).then_some("");
        };
        let name = path.strip_prefix(before)?.strip_suffix(rest.split_once('}')?.1)?;
        (!name.is_empty() && !name.contains('/')).then_some(name)
    }
}

impl Needs {
    pub fn check(self, grant: &Grant, cache: &str) -> Result<(), Forbidden> {
        match self {
            Self::Nothing => Ok(()),
            Self::OnCache(rights) => grant.check(rights, cache),
            Self::OnAny(rights) => grant.check_for_any(rights),
            Self::OnAll(rights) => grant.check_for_all(rights),
        }
    }
}
