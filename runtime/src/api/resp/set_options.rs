//! The options of `SET` and `GETEX`, as Redis reads them.

use super::arguments::{Arguments, syntax_error};
use super::refusal::Refusal;
use super::time::{Expiry, Scale};
use crate::model::{Condition, Timestamp};

#[derive(Clone, Copy, Default)]
pub struct SetOptions {
    pub condition: Option<Condition>,
    pub answers_old: bool,
    pub expiry: Option<Expiry>,
    pub keeps_lifetime: bool,
}

/// The one option about time that a command may have, however often.
#[derive(Clone, Copy, Default)]
pub struct Timing<'a> {
    /// The command's option that takes no count: `KEEPTTL` or `PERSIST`.
    pub has_flag: bool,
    given: Option<(Scale, &'a [u8])>,
}

impl SetOptions {
    pub fn read(arguments: &mut Arguments, now: Timestamp) -> Result<Self, Refusal> {
        let (mut options, mut timing) = (Self::default(), Timing::default());
        while let Some(option) = arguments.option() {
            match (&*option, options.condition) {
                ("NX", None | Some(Condition::Absent)) => {
                    options.condition = Some(Condition::Absent)
                }
                ("XX", None | Some(Condition::Present)) => {
                    options.condition = Some(Condition::Present)
                }
                ("GET", _) => options.answers_old = true,
                _ => timing.take(&option, "KEEPTTL", arguments)?,
            }
        }
        Ok(Self { expiry: timing.expiry(now, "set")?, keeps_lifetime: timing.has_flag, ..options })
    }
}

impl<'a> Timing<'a> {
    pub fn take(
        &mut self,
        option: &str,
        flag: &str,
        arguments: &mut Arguments<'a>,
    ) -> Result<(), Refusal> {
        match Scale::named(option) {
            Some(scale) if !self.has_flag && self.given.is_none_or(|(own, _)| own == scale) => {
                self.given = Some((scale, arguments.bytes()?));
            }
            None if option == flag && self.given.is_none() => self.has_flag = true,
            _ => return Err(syntax_error()),
        }
        Ok(())
    }

    pub fn expiry(self, now: Timestamp, command: &str) -> Result<Option<Expiry>, Refusal> {
        self.given.map(|(scale, count)| scale.read(count, 1, now, command)).transpose()
    }
}
