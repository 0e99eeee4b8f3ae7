//! Between a caller's values and the bytes that are cached.

use bytes::Bytes;
use larder_sdk::codec::Codec;

use crate::model::{Answer, Error, Value};

pub fn encode<K: larder_sdk::Key>(value: &K::Value) -> Result<Bytes, Error> {
    K::Codec::encode(value).map(Bytes::from).map_err(bad_value::<K>)
}

pub fn decode<K: larder_sdk::Key>(answer: Answer) -> Result<Option<K::Value>, Error> {
    answer.value.as_ref().map(decode_value::<K>).transpose()
}

pub fn decode_value<K: larder_sdk::Key>(value: &Value) -> Result<K::Value, Error> {
    K::Codec::decode(&value.bytes).map_err(bad_value::<K>)
}

pub fn present<K: larder_sdk::Key>(value: Option<K::Value>) -> Result<K::Value, Error> {
    value.ok_or_else(|| Error::Absent { cache: K::CACHE.to_owned() })
}

pub fn bad_value<K: larder_sdk::Key>(why: String) -> Error {
    Error::BadValue { cache: K::CACHE.to_owned(), why }
}
