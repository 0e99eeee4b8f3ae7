//! An entry as the store holds it: a header, the optional blocks that the header lists, the key, the value.

use std::hash::BuildHasher;
use std::sync::LazyLock;

use bytemuck::{Pod, Zeroable, bytes_of, pod_read_unaligned};

use super::Stamp;
use super::table::{Layout, footprint, padding};
use crate::model::{EntryId, Life, RefreshDue, Timestamp, Trust, ValueRef};

/// A key and a value up to this size together lie in the record. An allocator gives anything larger
/// pages of its own, so that it leaves no gaps.
pub const MAX_INLINE: usize = 128 << 10;
const MAX_KEY: usize = (1 << 24) - 1;

const SOFT_INVALIDATED: u8 = 1;
const AUXILIARY: u8 = 2;
const HAS_TIMES: u8 = 4;
const HAS_EXTRAS: u8 = 8;
const HAS_DIGEST: u8 = 16;
const HAS_SIZES: u8 = 32;
/// The two bits above the flags count the padding, unless there are `Sizes`.
const PADDING_SHIFT: u32 = 6;

/// Seeded at random, so that nobody can choose keys that collide.
static HASHER: LazyLock<foldhash::quality::RandomState> = LazyLock::new(Default::default);

/// A key in one cache.
#[derive(Clone, Copy, PartialEq)]
pub struct Name<'a> {
    pub cache: usize,
    pub key: &'a [u8],
}

impl Name<'_> {
    #[inline]
    pub fn hash(self) -> u64 {
        HASHER.hash_one((self.cache, self.key))
    }
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Header {
    id: u64,
    written: Uint<6>,
    /// No hard cut-off up to this stamp covers it, and any soft one is marked on it.
    checked: Uint<6>,
    cache: u16,
    key_size: u8,
    flags: u8,
}

/// For a record whose key or padding is too long for the header to count.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Sizes {
    key: Uint<3>,
    /// The bytes after the value.
    padding: Uint<3>,
}

/// Left out of an entry that never expires, has no refresh rule and was never in Redis.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
struct Times {
    expires: Uint<6>,
    deadline: Uint<6>,
    as_of: Uint<6>,
    shard: u8,
    is_in_redis: u8,
    refresh_due: u64,
}

/// Where the shard keeps an entry's extras, and what they weigh.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C, packed)]
pub struct ExtrasRef {
    pub index: u32,
    pub weight: u64,
    /// Whether the value is in the record all the same. That spares a hit the look at the extras.
    pub is_inline: u8,
}

/// A number in `N` bytes. All that are too large for them read as `u64::MAX`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
struct Uint<const N: usize>([u8; N]);

impl<const N: usize> Uint<N> {
    const MAX: u64 = (1 << (8 * N)) - 1;

    fn new(number: u64) -> Self {
        let bytes = number.min(Self::MAX).to_le_bytes();
        Self(std::array::from_fn(|index| bytes[index]))
    }

    fn get(self) -> u64 {
        let mut bytes = [0; 8];
        bytes[..N].copy_from_slice(&self.0);
        Some(u64::from_le_bytes(bytes)).filter(|&number| number < Self::MAX).unwrap_or(u64::MAX)
    }
}

/// The payload of an entry's record.
#[derive(Clone, Copy)]
pub struct Record<'a>(pub &'a [u8]);

impl Layout for Record<'_> {
    const SMALLEST: usize = size_of::<Header>();
    const LARGEST: usize = 2 * MAX_KEY;

    fn hash(payload: &[u8]) -> u64 {
        Record(payload).name().hash()
    }

    fn weight(payload: &[u8]) -> usize {
        footprint(payload.len())
            + Record(payload).extras().map_or(0, |extras| extras.weight as usize)
    }
}

impl<'a> Record<'a> {
    #[inline]
    pub fn name(self) -> Name<'a> {
        let Header { cache, flags, .. } = *self.header();
        Name { cache: cache.into(), key: &self.0[key_offset(flags)..][..self.sizes().0] }
    }

    pub fn is_auxiliary(self) -> bool {
        self.header().flags & AUXILIARY != 0
    }

    #[inline]
    pub fn checked(self) -> Stamp {
        self.header().checked.get()
    }

    #[inline]
    pub fn life(self) -> Life {
        let header = self.header();
        let written = Timestamp(header.written.get());
        let mut life = Life::with_id(EntryId(header.id), written, Timestamp::NEVER);
        if let Some(times) = self.block::<Times>(HAS_TIMES) {
            life.set_expires(Timestamp(times.expires.get()));
            life.set_deadline(Timestamp(times.deadline.get()));
            let (as_of, is_in_redis) = (Timestamp(times.as_of.get()), times.is_in_redis != 0);
            life.set_trust(Trust { shard: times.shard, as_of, is_in_redis });
            life.refresh_due = RefreshDue(times.refresh_due);
        }
        if header.flags & SOFT_INVALIDATED != 0 {
            life.soft_invalidate();
        }
        life
    }

    #[inline]
    pub fn extras(self) -> Option<ExtrasRef> {
        self.block(HAS_EXTRAS)
    }

    /// Meaningless for an entry whose extras say that its value is elsewhere.
    #[inline]
    pub fn inline_value(self) -> ValueRef<'a> {
        let (key_size, padding) = self.sizes();
        let bytes = &self.0[key_offset(self.header().flags) + key_size..self.0.len() - padding];
        ValueRef { bytes, known_digest: self.block(HAS_DIGEST) }
    }

    /// Of the key, and of the padding.
    #[inline]
    fn sizes(self) -> (usize, usize) {
        match self.block(HAS_SIZES) {
            Some(Sizes { key, padding }) => (key.get() as usize, padding.get() as usize),
            None => (self.header().key_size.into(), (self.header().flags >> PADDING_SHIFT).into()),
        }
    }

    #[inline]
    fn header(self) -> &'a Header {
        bytemuck::from_bytes(&self.0[..size_of::<Header>()])
    }

    #[inline]
    fn block<T: Pod>(self, flag: u8) -> Option<T> {
        let flags = self.header().flags;
        let read =
            || pod_read_unaligned(&self.0[key_offset(flags & (flag - 1))..][..size_of::<T>()]);
        (flags & flag != 0).then(read)
    }
}

/// Where the blocks that these flags list end. They lie in the order of their flags.
#[inline]
fn key_offset(flags: u8) -> usize {
    let size = |flag, size| if flags & flag == 0 { 0 } else { size };
    size_of::<Header>()
        + size(HAS_TIMES, size_of::<Times>())
        + size(HAS_EXTRAS, size_of::<ExtrasRef>())
        + size(HAS_DIGEST, size_of::<u64>())
        + size(HAS_SIZES, size_of::<Sizes>())
}

fn header_mut(payload: &mut [u8]) -> &mut Header {
    bytemuck::from_bytes_mut(&mut payload[..size_of::<Header>()])
}

pub fn set_checked(payload: &mut [u8], checked: Stamp) {
    header_mut(payload).checked = Uint::new(checked);
}

pub fn soft_invalidate(payload: &mut [u8]) {
    header_mut(payload).flags |= SOFT_INVALIDATED;
}

/// Returns false, and changes nothing, if the record has no room for this life's times.
pub fn set_life(payload: &mut [u8], life: &Life) -> bool {
    let header = header_mut(payload);
    let has_times = header.flags & HAS_TIMES != 0;
    if !has_times && !life.is_plain() {
        return false;
    }
    (header.id, header.written) = (life.id.0, Uint::new(life.written().0));
    header.flags |= SOFT_INVALIDATED * u8::from(life.is_soft_invalidated());
    if has_times {
        let Trust { shard, as_of, is_in_redis } = life.trust();
        let times = Times {
            expires: Uint::new(life.expires().0),
            deadline: Uint::new(life.deadline().0),
            as_of: Uint::new(as_of.0),
            shard,
            is_in_redis: is_in_redis.into(),
            refresh_due: life.refresh_due.0,
        };
        payload[size_of::<Header>()..][..size_of::<Times>()].copy_from_slice(bytes_of(&times));
    }
    true
}

/// What a record is written from.
pub struct Draft<'a> {
    pub name: Name<'a>,
    pub is_auxiliary: bool,
    pub life: &'a Life,
    pub checked: Stamp,
    pub extras: Option<ExtrasRef>,
    pub inline_value: ValueRef<'a>,
}

impl Draft<'_> {
    /// None if a header cannot describe it.
    #[inline]
    pub fn size(&self) -> Option<usize> {
        let Name { cache, key } = self.name;
        let size = key_offset(self.flags()) + key.len() + self.inline_value.bytes.len();
        (u16::try_from(cache).is_ok() && key.len() < MAX_KEY).then_some(size)
    }

    #[inline]
    pub fn write(&self, payload: &mut [u8]) {
        let (flags, key, value) = (self.flags(), self.name.key, self.inline_value);
        let (start, value_start) = (key_offset(flags), key_offset(flags) + key.len());
        let padding = payload.len() - value_start - value.bytes.len();
        *header_mut(payload) = Header {
            checked: Uint::new(self.checked),
            cache: self.name.cache as u16,
            key_size: key.len() as u8,
            flags: flags | (padding as u8) << PADDING_SHIFT,
            ..Header::zeroed()
        };
        set_life(payload, self.life);
        let mut write_block = |flag: u8, bytes: &[u8]| {
            payload[key_offset(flags & (flag - 1))..][..bytes.len()].copy_from_slice(bytes);
        };
        self.extras.inspect(|extras| write_block(HAS_EXTRAS, bytes_of(extras)));
        value.known_digest.inspect(|digest| write_block(HAS_DIGEST, bytes_of(digest)));
        if flags & HAS_SIZES != 0 {
            let [key, padding] = [key.len(), padding].map(|size| Uint::new(size as u64));
            write_block(HAS_SIZES, bytes_of(&Sizes { key, padding }));
        }
        payload[start..value_start].copy_from_slice(key);
        payload[value_start..][..value.bytes.len()].copy_from_slice(value.bytes);
    }

    fn flags(&self) -> u8 {
        let flag = |flag, is_set: bool| flag * u8::from(is_set);
        let flags = flag(AUXILIARY, self.is_auxiliary)
            | flag(HAS_TIMES, !self.life.is_plain())
            | flag(HAS_EXTRAS, self.extras.is_some())
            | flag(HAS_DIGEST, self.inline_value.known_digest.is_some());
        let key_size = self.name.key.len();
        let padding = padding(key_offset(flags) + key_size + self.inline_value.bytes.len());
        flags
            | flag(
                HAS_SIZES,
                key_size > u8::MAX.into() || padding > (u8::MAX >> PADDING_SHIFT).into(),
            )
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_reads_back_as_it_was_drafted() {
        let (mut random, bytes) =
            (fastrand::Rng::with_seed(1), Vec::from_iter((0..=255).cycle().take(MAX_INLINE)));
        for _ in 0..20_000 {
            let mut life = Life::new(Timestamp(random.u64(..1 << 44)), Timestamp::NEVER);
            if random.bool() {
                life.set_deadline(Timestamp(random.u64(..1 << 47)));
                life.soft_invalidate();
            }
            let [key, value] = [1, 2].map(|start| {
                let longest = 1 << random.u8(..17);
                &bytes[start..][..random.usize(..longest)]
            });
            let draft = Draft {
                name: Name { cache: random.usize(..1 << 16), key },
                is_auxiliary: random.bool(),
                life: &life,
                checked: if random.bool() { Stamp::MAX } else { random.u64(..1 << 47) },
                extras: random.bool().then_some(ExtrasRef { index: 7, weight: 9, is_inline: 1 }),
                inline_value: ValueRef { bytes: value, known_digest: random.bool().then_some(5) },
            };
            let size = draft.size().unwrap();
            let mut payload = vec![0xff; size + padding(size)];
            draft.write(&mut payload);
            let record = Record(&payload);
            assert!(record.name() == draft.name && record.inline_value().bytes == value);
            assert_eq!(
                (record.life(), record.checked(), record.is_auxiliary()),
                (life, draft.checked, draft.is_auxiliary)
            );
            assert_eq!(record.inline_value().known_digest, draft.inline_value.known_digest);
            assert_eq!(Record::weight(&payload), footprint(size) + draft.extras.map_or(0, |_| 9));
        }
    }
}
