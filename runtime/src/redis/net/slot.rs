//! A cluster's slots.

pub const SLOTS: usize = 16_384;

/// The cluster slot of the keys with this hash tag.
pub fn slot_of(tag: &str) -> usize {
    usize::from(crc16::State::<crc16::XMODEM>::calculate(tag.as_bytes())) % SLOTS
}
