//! How an application writes a cache's keys on the Redis port: `user:{id}:posts`.

use std::collections::HashSet;
use std::fmt;

use super::{GivenPart, Key, PartKind, PartSpec};

const MAX_LENGTH: usize = 256;

/// A key's parts, with fixed text around each.
#[derive(Clone, Debug)]
pub struct Template {
    written: String,
    start: String,
    fields: Vec<Field>,
    /// The field that may have the text that parts the others.
    widest: usize,
}

#[derive(Clone, Debug)]
struct Field {
    part: PartSpec,
    /// The part's position in the key.
    position: usize,
    then: String,
}

/// One byte of a set or, if it repeats, any number of them.
struct Atom {
    bytes: [bool; 256],
    repeats: bool,
}

impl Template {
    pub fn parse(written: &str, parts: &[PartSpec]) -> Result<Self, String> {
        if written.len() > MAX_LENGTH {
            return Err(format!("it may have {MAX_LENGTH} bytes"));
        }
        let (mut start, mut fields, mut starred) = (String::new(), Vec::<Field>::new(), Vec::new());
        let mut rest = written;
        while let Some(next) = rest.chars().next() {
            let text = fields.last_mut().map_or(&mut start, |field| &mut field.then);
            let is_doubled = rest.starts_with("{{") || rest.starts_with("}}");
            if is_doubled || !"{}".contains(next) {
                text.push(next);
                rest = &rest[next.len_utf8() + usize::from(is_doubled)..];
                continue;
            }
            let named = rest.strip_prefix('{').and_then(|inner| inner.split_once('}'));
            let (name, after) = named.ok_or("it has a lone brace; write `{{` or `}}` for one")?;
            if text.is_empty() && !fields.is_empty() {
                return Err(format!("`{name}` needs some text between it and the part before"));
            }
            starred.extend(name.starts_with('*').then_some(fields.len()));
            let name = name.trim_start_matches('*');
            let position = parts.iter().position(|part| part.name == name);
            let position = position.ok_or_else(|| format!("the key has no part `{name}`"))?;
            fields.push(Field { part: parts[position].clone(), position, then: String::new() });
            rest = after;
        }
        let uses = |part: &PartSpec| fields.iter().filter(|own| own.part.name == part.name).count();
        if let Some(part) = parts.iter().find(|part| uses(part) != 1) {
            return Err(format!("it must have `{{{}}}` just once", part.name));
        }
        if start.is_empty() && fields.iter().all(|field| field.then.is_empty()) {
            return Err(
                "it needs some fixed text; to take every key, set `resp_default_cache`".into()
            );
        }
        let widest = match starred[..] {
            [] => fields.len().saturating_sub(1),
            [field] => field,
            _ => return Err("only one part can have a `*`".to_owned()),
        };
        Ok(Self { written: written.to_owned(), start, fields, widest })
    }

    /// What all its keys begin with.
    pub fn start(&self) -> &str {
        &self.start
    }

    /// None unless it matches, with each part as it is stored: `007` is not the integer 7.
    pub fn read<'a>(&'a self, key: &'a str) -> Option<Vec<GivenPart<'a>>> {
        let mut rest = key.strip_prefix(&self.start)?;
        let Some(last) = self.fields.last() else { return rest.is_empty().then(Vec::new) };
        rest = rest.strip_suffix(&last.then)?;
        let mut parts = Vec::with_capacity(self.fields.len());
        let mut text;
        for field in &self.fields[..self.widest] {
            (text, rest) = rest.split_once(&field.then)?;
            parts.push(field.take(text)?);
        }
        for pair in self.fields[self.widest..].windows(2).rev() {
            (rest, text) = rest.rsplit_once(&pair[0].then)?;
            parts.push(pair[1].take(text)?);
        }
        parts.push(self.fields[self.widest].take(rest)?);
        Some(parts)
    }

    /// None if a part is null. It may not read back as the same key.
    pub fn write(&self, key: &Key) -> Option<String> {
        let parts = key.decode(self.fields.len());
        self.fields.iter().try_fold(self.start.clone(), |text, field| {
            Some(text + parts.get(field.position)?.as_deref()? + &field.then)
        })
    }

    /// Whether some key could match both.
    pub fn overlaps(&self, other: &Self) -> bool {
        if !self.start.starts_with(&other.start) && !other.start.starts_with(&self.start) {
            return false;
        }
        let (ours, theirs) = (self.atoms(), other.atoms());
        let (mut waiting, mut reached) = (vec![(0, 0)], HashSet::new());
        while let Some((here, there)) = waiting.pop() {
            if !reached.insert((here, there)) {
                continue;
            }
            let (one, two) = (ours.get(here), theirs.get(there));
            waiting.extend(one.filter(|atom| atom.repeats).map(|_| (here + 1, there)));
            waiting.extend(two.filter(|atom| atom.repeats).map(|_| (here, there + 1)));
            if let (Some(one), Some(two)) = (one, two)
                && one.bytes.iter().zip(two.bytes).any(|(&one, two)| one && two)
            {
                waiting.push((here + usize::from(!one.repeats), there + usize::from(!two.repeats)));
            }
        }
        reached.contains(&(ours.len(), theirs.len()))
    }

    fn atoms(&self) -> Vec<Atom> {
        let fixed = |text: &str| Vec::from_iter(text.bytes().map(|byte| Atom::of([byte], false)));
        let fields = self.fields.iter().flat_map(|field| [field.atoms(), fixed(&field.then)]);
        fixed(&self.start).into_iter().chain(fields.flatten()).collect()
    }
}

impl Field {
    fn take<'a>(&'a self, text: &'a str) -> Option<GivenPart<'a>> {
        let canonical = self.part.canonical(Some(text.into())).ok()??;
        (canonical == text).then(|| (self.part.name.as_str().into(), Some(canonical)))
    }

    /// They match all that it does, and for an enum a little more.
    fn atoms(&self) -> Vec<Atom> {
        let words = match &self.part.kind {
            PartKind::Text => return vec![Atom::of(0..=u8::MAX, true)],
            PartKind::Integer { .. } => {
                return vec![Atom::of(*b"-0123456789", false), Atom::of(b'0'..=b'9', true)];
            }
            PartKind::Boolean => vec!["true", "false"],
            PartKind::OneOf(names) => names.iter().map(String::as_str).collect(),
        };
        let (firsts, all) = (words.iter().filter_map(|word| word.bytes().next()), words.concat());
        vec![Atom::of(firsts, words.contains(&"")), Atom::of(all.bytes(), true)]
    }
}

impl Atom {
    fn of(members: impl IntoIterator<Item = u8>, repeats: bool) -> Self {
        let mut bytes = [false; 256];
        members.into_iter().for_each(|byte| bytes[usize::from(byte)] = true);
        Self { bytes, repeats }
    }
}

impl fmt::Display for Template {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(&self.written)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Role;

    /// Its key has those of `a`, `b` and the integer `n` that it names.
    fn template(written: &str) -> Result<Template, String> {
        let integer = PartKind::Integer { min: 0, max: 99 };
        let kinds = [("a", PartKind::Text), ("b", PartKind::Text), ("n", integer)];
        let named = kinds.into_iter().filter(|(name, _)| written.contains(&format!("{name}}}")));
        let parts = named.map(|(name, kind)| PartSpec {
            name: name.to_owned(),
            kind,
            role: Role::Plain,
            nullable: false,
            normalized: false,
        });
        Template::parse(written, &Vec::from_iter(parts))
    }

    #[test]
    fn a_key_is_split_into_its_parts() {
        for (written, key, expected) in [
            ("x:{a}.{b}", "x:1.2.3", Some("a=1 b=2.3")),
            ("x:{*a}.{b}", "x:1.2.3", Some("a=1.2 b=3")),
            ("{{{n}}}:{a}!", "{7}:é!!", Some("a=é! n=7")),
            ("{b}:1:{a}", ":1:", Some("a= b=")),
            ("x:{n}", "x:07", None),
            ("x:{n}", "x:100", None),
            ("x{a}x", "x", None),
        ] {
            let template = template(written).unwrap();
            let found = template.read(key).map(|mut parts| {
                parts.sort();
                let texts = Vec::from_iter(parts.iter().map(|(_, text)| text.clone()));
                assert_eq!(template.write(&Key::encode(&texts)).unwrap(), key);
                let pair = |(name, text): GivenPart| format!("{name}={}", text.unwrap());
                Vec::from_iter(parts.into_iter().map(pair)).join(" ")
            });
            assert_eq!(found.as_deref(), expected, "{written}");
        }
    }

    #[test]
    fn templates_overlap_if_one_key_could_match_both() {
        for (one, other, overlaps) in [
            ("user:{n}", "user:{n}:posts", false),
            ("user:{a}", "user:{n}:posts", true),
            ("user:{n}", "user:all", false),
            ("user:{n}", "user:7", true),
            ("{a}.json", "{a}.html", false),
            ("{a}.json", "page/{a}", true),
            ("{a}:x:{b}", "{a}:y:{b}", true),
        ] {
            let (one, other) = (template(one).unwrap(), template(other).unwrap());
            assert_eq!(
                [one.overlaps(&other), other.overlaps(&one)],
                [overlaps; 2],
                "{one} {other}"
            );
        }
    }

    #[test]
    fn a_template_that_cannot_be_read_back_is_refused() {
        for (written, why) in [
            ("x{a}{b}", "text between"),
            ("{a}", "fixed text"),
            ("x{a}.{a}", "just once"),
            ("x{c}", "no part `c`"),
            ("x{a}}", "lone brace"),
            ("x{*a}.{*b}", "only one"),
        ] {
            assert!(template(written).unwrap_err().contains(why), "{written}");
        }
    }
}
