//! The parsers of what policies, origins, clients and other nodes send. No input may panic, and what is accepted must read back the same.

use std::fmt::Debug;

use bytes::Bytes;
use larder_sdk::{CacheControl, Date, Decimal, List, Scalar, Time, Uuid};

use crate::head::{Glance, glance};
use crate::model::release::{How, Releases};
use crate::model::*;

pub fn spellings(data: &[u8]) {
    let Some([one, other, key]) = lines(data) else { return };
    let read = |written: &str| {
        let kinds = [
            ("a", PartKind::Text),
            ("n", PartKind::Integer { min: -9, max: 99 }),
            ("b", PartKind::Boolean),
        ];
        let named = kinds.into_iter().filter(|(name, _)| written.contains(&format!("{name}}}")));
        let parts = Vec::from_iter(named.map(|(name, kind)| PartSpec {
            name: name.to_owned(),
            kind,
            role: Role::Plain,
            nullable: false,
            normalized: false,
        }));
        let template = Template::parse(written, &parts).ok()?;
        let bound =
            CacheSpec::of_parts(parts).bind_key(template.read(key)?, &Limits::default()).ok()?;
        assert_eq!(template.write(&Key::encode(&bound)).as_deref(), Some(key));
        Some(template.clone())
    };
    if let (Some(one), Some(other)) = (read(one), read(other)) {
        assert!(one.overlaps(&other));
    }
}

pub fn parts(data: &[u8]) {
    fn check<T: Scalar + PartialEq + Debug>(text: &str) {
        if let Ok(part) = T::from_text(text) {
            assert_eq!(T::from_text(&part.to_text()), Ok(part));
        }
    }
    let Ok(text) = str::from_utf8(data) else { return };
    check::<Uuid>(text);
    check::<Date>(text);
    check::<Decimal>(text);
    check::<List<i64>>(text);
    check::<List<String>>(text);
    _ = text.parse::<Time>().map(|time| time.to_string());
    _ = text
        .parse::<Digest>()
        .inspect(|digest| assert!(digest.to_string().eq_ignore_ascii_case(text)));
}

pub fn headers(data: &[u8]) {
    match glance(data) {
        Glance::PlainRead(read) => assert!(read.length <= data.len() && !read.target.is_empty()),
        Glance::Other { length } => assert!(length > 0),
        Glance::Partial | Glance::Unbounded => {}
    }
    let Some([first, second]) = lines(data) else { return };
    _ = CacheControl::parse(first, Some(second)).decision();
    if let Some(word) = Notes::from_word(first).map(|notes| notes.to_word()) {
        assert_eq!(Notes::from_word(&word).unwrap().to_word(), word);
    }
    if let Ok(url) = first.parse::<UrlTemplate>() {
        _ = url.slip(&["a"]);
        assert!(
            url.render(|_| Some(second)).is_none_or(|rendered| !rendered.contains(['\r', '\n']))
        );
    }
}

pub fn bodies(data: &[u8]) {
    for coding in ["gzip", "deflate", "br", "zstd"] {
        let unpacked =
            crate::encoding::unpack(&[coding.to_owned()], Bytes::copy_from_slice(data), 4096);
        assert!(unpacked.ok().flatten().is_none_or(|body| body.len() <= 4096));
    }
}

/// Each line is a write to one row, and an empty one deletes it.
pub fn rows(data: &[u8]) {
    let write = |(version, line): (u64, &[u8])| VersionedWrite {
        version,
        bytes: (!line.is_empty()).then(|| Bytes::copy_from_slice(line)),
    };
    let writes = Vec::from_iter((1..).zip(data.split(|&byte| byte == b'\n')).map(write));
    let mut versions = RowVersions::default();
    versions.advance(&writes, Repeats::Skip);
    assert!(versions.advance(&writes, Repeats::Skip).is_empty());
    for pair in writes.windows(2) {
        _ = Columns::of_row(pair[1].bytes.as_ref())
            .replaces(Columns::of_row(pair[0].bytes.as_ref()));
        _ = pair[0]
            .bytes
            .as_ref()
            .zip(pair[1].bytes.as_ref())
            .map(|(old, new)| is_fragment(new, old, |name| name == "id"));
    }
}

pub fn releases(data: &[u8]) {
    let Ok(releases) = Releases::decode(data) else { return };
    assert_eq!(Releases::decode(&releases.encode()).as_ref(), Ok(&releases));
    for (name, mut release) in releases.0 {
        assert!(!name.contains('/'));
        release.record(release.previous(), How::RolledBack, 0, None);
        assert!(release.history.len() <= 10);
    }
}

pub fn lines<const N: usize>(data: &[u8]) -> Option<[&str; N]> {
    Vec::from_iter(str::from_utf8(data).ok()?.splitn(N, '\n')).try_into().ok()
}
