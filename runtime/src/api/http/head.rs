//! A first look at a request's head: where the request ends, and whether it is a plain read.

use std::mem::MaybeUninit;

use httparse::{Header, Request, Status};

use super::request::access::Credentials;

/// A larger head is left to hyper, which has the limits.
const MAX_SIZE: usize = 16 << 10;
const MAX_HEADERS: usize = 64;

/// What the input begins with.
pub enum Glance<'a> {
    Partial,
    /// A `GET` or `HEAD` in HTTP/1.1 with no body, and no header that asks for more than the cached value.
    PlainRead(PlainRead<'a>),
    /// Any other request of a known length, with its body.
    Other {
        length: u64,
    },
    /// A request that is chunked, odd or malformed. Only hyper can say where it ends.
    Unbounded,
}

/// All of a plain read that its answer depends on.
#[derive(Default)]
pub struct PlainRead<'a> {
    pub length: usize,
    pub target: &'a str,
    pub wants_body: bool,
    pub credentials: Credentials<'a>,
    pub if_none_match: Option<&'a [u8]>,
    pub cache_control: Option<&'a [u8]>,
}

pub fn glance(input: &[u8]) -> Glance<'_> {
    let (mut request, mut headers) = (Request::new(&mut []), [MaybeUninit::uninit(); MAX_HEADERS]);
    let length = match request.parse_with_uninit_headers(input, &mut headers) {
        Ok(Status::Complete(length)) if length <= MAX_SIZE => length,
        Ok(Status::Partial) if input.len() < MAX_SIZE => return Glance::Partial,
        _ => return Glance::Unbounded,
    };
    let (target, wants_body) = (request.path.unwrap_or_default(), request.method == Some("GET"));
    let mut is_plain = (wants_body || request.method == Some("HEAD")) && request.version == Some(1);
    let (mut read, mut content_length) =
        (PlainRead { length, target, wants_body, ..Default::default() }, None);
    for &Header { name, value } in &*request.headers {
        let is = |known: &str| name.eq_ignore_ascii_case(known);
        let place = match () {
            () if is("host") => &mut read.credentials.host,
            () if is("authorization") => &mut read.credentials.authorization,
            () if is("origin") => &mut read.credentials.origin,
            () if is("sec-fetch-site") => &mut read.credentials.fetch_site,
            () if is("if-none-match") => &mut read.if_none_match,
            () if is("cache-control") => &mut read.cache_control,
            () if is("content-length") && content_length.is_none() => &mut content_length,
            () if is("content-length") || is("transfer-encoding") => return Glance::Unbounded,
            () => {
                let is_larders =
                    name.get(..7).is_some_and(|start| start.eq_ignore_ascii_case("larder-"));
                let may_close = is("connection") && !value.eq_ignore_ascii_case(b"keep-alive");
                is_plain &= !is_larders && !may_close && !is("if-match");
                continue;
            }
        };
        is_plain &= place.replace(value).is_none();
    }
    match content_length.map_or(Some(0), number) {
        Some(0) if is_plain => Glance::PlainRead(read),
        Some(body) => Glance::Other { length: body.saturating_add(length as u64) },
        None => Glance::Unbounded,
    }
}

fn number(digits: &[u8]) -> Option<u64> {
    str::from_utf8(digits).ok().filter(|_| digits.iter().all(u8::is_ascii_digit))?.parse().ok()
}
