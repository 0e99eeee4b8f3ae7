//! What clients send on connecting.

use crate::api::resp::arguments::{Arguments, unknown_option};
use crate::api::resp::outcome::{Outcome, done};
use crate::api::resp::refusal::Refusal;
use crate::api::resp::reply::{OK, Reply, Version};
use crate::api::resp::session::{REDIS_VERSION, Session, other_database};

pub fn hello(session: &mut Session, mut arguments: Arguments) -> Outcome {
    let version = match arguments.option().as_deref() {
        None => session.version,
        Some("2") => Version::Two,
        Some("3") => Version::Three,
        Some(_) => {
            return Err(Refusal::with_code(
                "NOPROTO",
                "unsupported protocol version; there are 2 and 3",
            ));
        }
    };
    while let Some(option) = arguments.option() {
        match &*option {
            "AUTH" => {
                session.authenticate(arguments.bytes().and_then(|_user| arguments.bytes())?)?
            }
            "SETNAME" => session.set_name(arguments.bytes()?)?,
            _ => return Err(unknown_option(&option, "AUTH, SETNAME")),
        }
    }
    session.admitted()?;
    session.version = version;
    let facts = [
        ("server", "larder".into()),
        ("version", REDIS_VERSION.into()),
        ("proto", Reply::Integer(version as i64)),
        ("id", Reply::Integer(session.id)),
        ("mode", "standalone".into()),
        ("role", "master".into()),
        ("modules", Reply::Array(Vec::new())),
    ];
    done(Reply::Map(facts.map(|(name, fact)| (name.into(), fact)).into()))
}

/// Any user name will do.
pub fn auth(session: &mut Session, mut arguments: Arguments) -> Outcome {
    if arguments.left() == 2 {
        arguments.bytes()?;
    }
    session.authenticate(arguments.bytes()?)?;
    done(OK)
}

pub fn client(session: &mut Session, mut arguments: Arguments) -> Outcome {
    session.admitted()?;
    done(match &*arguments.option().unwrap_or_default() {
        "ID" => Reply::Integer(session.id),
        "GETNAME" => session.name.clone().map(Reply::Bulk).into(),
        "SETNAME" => session.set_name(arguments.bytes()?).map(|()| OK)?,
        "SETINFO" | "NO-EVICT" => OK,
        other => {
            return Err(Refusal::new(format!(
                "unknown subcommand '{other}'; Larder supports ID, GETNAME, SETNAME, SETINFO, NO-EVICT"
            )));
        }
    })
}

pub fn quit(session: &mut Session, _: Arguments) -> Outcome {
    session.is_leaving = true;
    done(OK)
}

pub fn select(session: &mut Session, mut arguments: Arguments) -> Outcome {
    session.admitted()?;
    session.wants_other_database = arguments.number::<i64>()? != 0;
    if session.wants_other_database { Err(other_database()) } else { done(OK) }
}
