//! `[settings.MODULE]`: a table that only its policy understands, so it is passed on as JSON.

use serde::Deserialize;
use serde_json::Value;

use super::typed::expand;

#[derive(Debug, Deserialize)]
#[serde(try_from = "toml::Table")]
pub struct PolicySettings(pub String);

impl TryFrom<toml::Table> for PolicySettings {
    type Error = String;

    fn try_from(table: toml::Table) -> Result<Self, String> {
        Ok(Self(as_json(table.into())?.to_string()))
    }
}

fn as_json(value: toml::Value) -> Result<Value, String> {
    Ok(match value {
        toml::Value::String(text) => expand(&text)?.into(),
        toml::Value::Integer(number) => number.into(),
        toml::Value::Float(number) if number.is_finite() => number.into(),
        toml::Value::Float(number) => {
            return Err(format!("a policy cannot take `{number}`; give a finite number"));
        }
        toml::Value::Boolean(truth) => truth.into(),
        toml::Value::Datetime(time) => time.to_string().into(),
        toml::Value::Array(items) => items.into_iter().map(as_json).collect::<Result<_, _>>()?,
        toml::Value::Table(table) => {
            let members = table.into_iter().map(|(name, value)| Ok((name, as_json(value)?)));
            Value::Object(members.collect::<Result<_, String>>()?)
        }
    })
}
