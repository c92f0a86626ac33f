//! JSON as it was written: members keep their order, and one that is given twice stays twice.

use std::borrow::Cow;
use std::cell::Cell;
use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};

use super::long_array::{LongArray, TREE_BYTES, outline};
use crate::{Error, Result, limits};

#[derive(Clone, Debug)]
pub enum Json<'a> {
    Null,
    Bool(bool),
    Number(u64),
    /// A negative number, a fraction, or one too large to be exact.
    Inexact(f64),
    Text(Cow<'a, str>),
    Array(Vec<Json<'a>>),
    LongArray(Box<LongArray<'a>>),
    Object(Vec<(Cow<'a, str>, Json<'a>)>),
}

impl<'a> Json<'a> {
    /// Checks all of the text. In a large one, the long arrays become [`Json::LongArray`].
    pub fn parse(text: &'a str) -> Result<Self> {
        if text.len() <= TREE_BYTES {
            return Self::parse_whole(text);
        }
        Self::read(text, false)?;
        outline(text.trim())
    }

    /// Makes a tree of all of the text.
    pub(super) fn parse_whole(text: &'a str) -> Result<Self> {
        Self::read(text, true)
    }

    fn read(text: &'a str, keeps: bool) -> Result<Self> {
        if text.trim().is_empty() {
            return Err(Error::malformed("the request is empty"));
        }
        let mut parser = serde_json::Deserializer::from_str(text);
        let json = Reader {
            keeps,
            depth: 0,
            values: &Cell::new(0),
        }
        .deserialize(&mut parser);
        json.and_then(|json| parser.end().map(|()| json))
            .map_err(|error| {
                let hint = hint(text, &error).unwrap_or_default();
                Error::malformed(format_args!("bad JSON: {error}{hint}"))
            })
    }
}

/// A hint for a syntax error in text that looks right in an editor.
fn hint(text: &str, error: &serde_json::Error) -> Option<&'static str> {
    let line = text.lines().nth(error.line().checked_sub(1)?)?;
    match line.get(error.column().checked_sub(1)?..)?.chars().next()? {
        '“' | '”' | '‘' | '’' => Some(" (that is a curly quote)"),
        '\'' => Some(" (JSON takes only double quotes)"),
        '\u{a0}' | '\u{200b}' | '\u{feff}' => Some(" (that is an unusual space)"),
        '/' | '#' => Some(" (JSON has no comments)"),
        '`' => Some(" (remove the Markdown fence)"),
        'N' | 'I' | 'T' | 'F' => Some(" (only true, false and null go without quotes)"),
        _ => None,
    }
}

/// The value as an error message names it.
impl fmt::Display for Json<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Null => f.write_str("null"),
            Self::Bool(value) => value.fmt(f),
            Self::Number(value) => value.fmt(f),
            Self::Inexact(value) => write!(f, "{value:?}"),
            Self::Text(text) => write!(f, "\"{text}\""),
            Self::Array(_) | Self::LongArray(_) => f.write_str("an array"),
            Self::Object(_) => f.write_str("an object"),
        }
    }
}

#[derive(Clone, Copy)]
struct Reader<'a> {
    /// Without it the text is only checked, and arrays and objects come out empty.
    keeps: bool,
    depth: usize,
    values: &'a Cell<usize>,
}

impl Reader<'_> {
    fn deeper<E: de::Error>(self) -> Result<Self, E> {
        if self.depth == limits::NESTING {
            return Err(E::custom(format_args!(
                "nesting deeper than {}",
                self.depth
            )));
        }
        Ok(Self {
            depth: self.depth + 1,
            ..self
        })
    }
}

impl<'a> DeserializeSeed<'a> for Reader<'_> {
    type Value = Json<'a>;

    fn deserialize<D: de::Deserializer<'a>>(self, parser: D) -> Result<Json<'a>, D::Error> {
        if self.values.replace(self.values.get() + 1) == limits::JSON_VALUES {
            let error = Error::limit(limits::JSON_VALUES, "names and values");
            return Err(de::Error::custom(error));
        }
        parser.deserialize_any(self)
    }
}

impl<'a> Visitor<'a> for Reader<'_> {
    type Value = Json<'a>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a JSON value")
    }

    fn visit_unit<E>(self) -> Result<Json<'a>, E> {
        Ok(Json::Null)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Json<'a>, E> {
        Ok(Json::Bool(value))
    }

    fn visit_u64<E>(self, value: u64) -> Result<Json<'a>, E> {
        Ok(Json::Number(value))
    }

    fn visit_i64<E>(self, value: i64) -> Result<Json<'a>, E> {
        Ok(Json::Inexact(value as f64))
    }

    /// `5e7` and `50000000.0` are how some languages write a whole number.
    fn visit_f64<E>(self, value: f64) -> Result<Json<'a>, E> {
        let exact = value.fract() == 0.0 && (0.0..(1u64 << 53) as f64).contains(&value);
        Ok(match exact {
            true => Json::Number(value as u64),
            false => Json::Inexact(value),
        })
    }

    fn visit_borrowed_str<E>(self, text: &'a str) -> Result<Json<'a>, E> {
        Ok(Json::Text(text.into()))
    }

    fn visit_str<E>(self, text: &str) -> Result<Json<'a>, E> {
        Ok(Json::Text(text.to_owned().into()))
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut access: A) -> Result<Json<'a>, A::Error> {
        let (inside, mut values) = (self.deeper()?, Vec::new());
        while let Some(value) = access.next_element_seed(inside)? {
            if self.keeps {
                values.push(value);
            }
        }
        Ok(Json::Array(values))
    }

    fn visit_map<A: MapAccess<'a>>(self, mut access: A) -> Result<Json<'a>, A::Error> {
        let (inside, mut members) = (self.deeper()?, Vec::new());
        while let Some((Json::Text(name), value)) = access.next_entry_seed(inside, inside)? {
            if self.keeps {
                members.push((name, value));
            }
        }
        Ok(Json::Object(members))
    }
}
