//! Replies, and their encoding in either version of the protocol.

use bytes::Bytes;

use super::refusal::Refusal;
use crate::api::port::Outgoing;
use crate::model::Answer;

pub enum Reply {
    Status(&'static str),
    Error(Refusal),
    Integer(i64),
    Bulk(Bytes),
    Nil,
    /// What RESP2 has in place of an array.
    NilArray,
    Array(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    /// As it is sent.
    Encoded(Vec<u8>),
}

pub const OK: Reply = Reply::Status("OK");

impl From<Refusal> for Reply {
    fn from(refusal: Refusal) -> Self {
        Self::Error(refusal)
    }
}

impl From<Answer> for Reply {
    fn from(answer: Answer) -> Self {
        answer.value.map_or(Self::Nil, |value| Self::Bulk(value.bytes))
    }
}

impl From<&Bytes> for Reply {
    fn from(bytes: &Bytes) -> Self {
        Self::Bulk(bytes.clone())
    }
}

impl From<String> for Reply {
    fn from(text: String) -> Self {
        Self::Bulk(text.into())
    }
}

impl From<&'static str> for Reply {
    fn from(text: &'static str) -> Self {
        Self::Bulk(text.into())
    }
}

impl From<bool> for Reply {
    fn from(truth: bool) -> Self {
        Self::Integer(truth.into())
    }
}

impl<T: Into<Self>> From<Option<T>> for Reply {
    fn from(reply: Option<T>) -> Self {
        reply.map_or(Self::Nil, T::into)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Version {
    #[default]
    Two = 2,
    Three = 3,
}

/// Writes replies behind those that have yet to be sent.
pub struct Output<'a> {
    pub to: &'a mut Outgoing,
    pub version: Version,
}

impl Output<'_> {
    pub fn push(&mut self, reply: Reply) {
        match reply {
            Reply::Status(text) => self.push_line(b'+', text),
            // A user's text in a message must not end the line.
            Reply::Error(refusal) => {
                self.push_line(b'-', &refusal.to_string().replace(['\r', '\n'], " "))
            }
            Reply::Integer(number) => self.push_number(b':', number),
            Reply::Bulk(bytes) => {
                self.push_number(b'$', bytes.len());
                self.to.push(bytes);
                self.to.bytes.extend_from_slice(b"\r\n");
            }
            Reply::NilArray if self.version == Version::Two => self.push_line(b'*', "-1"),
            Reply::Nil | Reply::NilArray => self.push_value(None),
            Reply::Encoded(bytes) => self.to.bytes.extend_from_slice(&bytes),
            Reply::Array(items) => {
                self.push_number(b'*', items.len());
                items.into_iter().for_each(|item| self.push(item));
            }
            Reply::Map(pairs) => {
                match self.version {
                    Version::Two => self.push_number(b'*', pairs.len() * 2),
                    Version::Three => self.push_number(b'%', pairs.len()),
                }
                pairs.into_iter().flat_map(<[_; 2]>::from).for_each(|item| self.push(item));
            }
        }
    }

    #[inline]
    pub fn push_value(&mut self, value: Option<&[u8]>) {
        match (value, self.version) {
            (Some(bytes), _) => {
                self.push_number(b'$', bytes.len());
                self.to.bytes.extend_from_slice(bytes);
                self.to.bytes.extend_from_slice(b"\r\n");
            }
            (None, Version::Two) => self.push_line(b'$', "-1"),
            (None, Version::Three) => self.push_line(b'_', ""),
        }
    }

    #[inline]
    fn push_number(&mut self, mark: u8, number: impl itoa::Integer) {
        self.push_line(mark, itoa::Buffer::new().format(number));
    }

    #[inline]
    fn push_line(&mut self, mark: u8, text: &str) {
        self.to.bytes.push(mark);
        self.to.bytes.extend_from_slice(text.as_bytes());
        self.to.bytes.extend_from_slice(b"\r\n");
    }
}
