//! Who is asking: a token's holder, and never a foreign page in someone's browser.

use base64::prelude::{BASE64_STANDARD, Engine as _};
use http::header::{AUTHORIZATION, HOST, ORIGIN, WWW_AUTHENTICATE};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use crate::api::http::problem::Problem;
use crate::model::text::excerpt;
use crate::model::{Grant, Security};

const FETCH_SITE: HeaderName = HeaderName::from_static("sec-fetch-site");

/// The headers that decide whether a request is let in.
#[derive(Default)]
pub struct Credentials<'a> {
    pub host: Option<&'a [u8]>,
    pub authorization: Option<&'a [u8]>,
    pub origin: Option<&'a [u8]>,
    pub fetch_site: Option<&'a [u8]>,
}

impl<'a> Credentials<'a> {
    pub fn of(headers: &'a HeaderMap) -> Self {
        let [host, authorization, origin, fetch_site] = [HOST, AUTHORIZATION, ORIGIN, FETCH_SITE]
            .map(|name| headers.get(name).map(HeaderValue::as_bytes));
        Self { host, authorization, origin, fetch_site }
    }
}

pub fn grant<'a>(security: &'a Security, credentials: &Credentials) -> Result<&'a Grant, Problem> {
    refuse_foreign_pages(credentials)?;
    if security.tokens.is_empty() {
        refuse_foreign_names(security, credentials.host.unwrap_or_default())?;
        return Ok(&Grant::ALL);
    }
    let grant = match credentials
        .authorization
        .and_then(|value| str::from_utf8(value).ok()?.split_once(' '))
    {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case("bearer") => {
            security.grant(Some(token.trim().as_bytes()))
        }
        Some((scheme, pair)) if scheme.eq_ignore_ascii_case("basic") => {
            security.grant(password(pair).as_deref())
        }
        _ => None,
    };
    grant.ok_or_else(|| {
        let detail = match credentials.authorization {
            Some(_) => "the token is not one that this service knows",
            None => "this service needs a token; send it as `Authorization: Bearer TOKEN`",
        };
        Problem::new(StatusCode::UNAUTHORIZED, detail)
            .with(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
    })
}

/// A token can be given in a URL as its password, with any user name.
fn password(pair: &str) -> Option<Vec<u8>> {
    let pair = BASE64_STANDARD.decode(pair.trim()).ok()?;
    Some(pair.splitn(2, |&byte| byte == b':').nth(1)?.to_vec())
}

/// Browsers say where a request comes from, and pages cannot change that.
fn refuse_foreign_pages(credentials: &Credentials) -> Result<(), Problem> {
    let is_foreign = match (credentials.fetch_site, credentials.origin) {
        (Some(site), _) => site != b"same-origin" && site != b"none",
        (None, Some(origin)) => {
            let authority = str::from_utf8(origin).ok().and_then(|origin| origin.split_once("://"));
            authority
                .zip(credentials.host)
                .is_none_or(|((_, authority), host)| host != authority.as_bytes())
        }
        (None, None) => false,
    };
    if is_foreign {
        return Err(Problem::new(
            StatusCode::FORBIDDEN,
            "a page from another site may not use this service",
        ));
    }
    Ok(())
}

/// A site can point its own name at this address, and would then pass for the same origin. It has no token.
fn refuse_foreign_names(security: &Security, host: &[u8]) -> Result<(), Problem> {
    let name = host.split(|&byte| byte == b':').next().unwrap_or_default();
    // Nobody can register a name of one label, or one that ends in a number.
    let is_address = || name.iter().all(|byte| byte.is_ascii_digit() || *byte == b'.');
    let is_listed =
        || security.hosts.iter().any(|known| known.as_bytes().eq_ignore_ascii_case(name));
    if is_address() || !name.contains(&b'.') || is_listed() {
        return Ok(());
    }
    let detail = format!(
        "with no token set, this service does not answer to the name `{}`; add it to `security.hosts`",
        excerpt(&String::from_utf8_lossy(name))
    );
    Err(Problem::new(StatusCode::FORBIDDEN, detail))
}
