//! Reading a large JSON text without holding all of it as a tree, which takes some forty times the
//! memory of the text. Its long arrays stay text until their entries are read, one at a time.

use serde::de::IgnoredAny;

use super::Json;
use crate::Result;

/// An array or an object up to this size is made into a tree at once.
pub const TREE_BYTES: usize = 256 << 10;

/// Rewrites an entry of the list with this name.
pub type Translate = fn(&str, &mut Json<'_>) -> Result<()>;

#[derive(Clone, Debug)]
pub struct LongArray<'a> {
    text: &'a str,
    translation: Option<(String, Translate)>,
}

impl<'a> LongArray<'a> {
    /// Has `translate` applied to each entry when it is read.
    pub fn set_translation(&mut self, name: &str, translate: Translate) {
        self.translation = Some((name.into(), translate));
    }

    pub fn entries(&self) -> impl Iterator<Item = Result<Json<'a>>> {
        parts(self.text).map(|text| {
            let mut entry = outline(text)?;
            if let Some((name, translate)) = &self.translation {
                translate(name, &mut entry)?;
            }
            Ok(entry)
        })
    }
}

/// `text` is one value that is known to be valid, without space before it.
pub fn outline(text: &str) -> Result<Json<'_>> {
    match text.as_bytes().first().filter(|_| text.len() > TREE_BYTES) {
        Some(b'[') => Ok(Json::LongArray(Box::new(LongArray {
            text,
            translation: None,
        }))),
        Some(b'{') => {
            let (mut parts, mut members) = (parts(text), Vec::new());
            while let (Some(name), Some(value)) = (parts.next(), parts.next()) {
                if let Json::Text(name) = Json::parse_whole(name)? {
                    members.push((name, outline(value)?));
                }
            }
            Ok(Json::Object(members))
        }
        _ => Json::parse_whole(text),
    }
}

/// Gives the entries of a valid array, or the names and values of a valid object in turn.
fn parts(text: &str) -> impl Iterator<Item = &str> {
    let mut rest = &text[1..];
    std::iter::from_fn(move || {
        rest = rest.trim_start_matches([' ', '\t', '\n', '\r', ',', ':']);
        let mut values = serde_json::Deserializer::from_str(rest).into_iter::<IgnoredAny>();
        // The closing bracket is no value, and so ends the iteration.
        values.next()?.ok()?;
        let part;
        (part, rest) = rest.split_at(values.byte_offset());
        Some(part)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::proto::ConfigureRequest;
    use crate::{FPC, yang};

    #[test]
    fn a_large_text_reads_as_its_whole_tree_does() {
        let context = |number| format!(r#" {{"context-id" : "a,\"]{number}","ebi":5}}"#);
        let good = Vec::from_iter((0..8000).map(context)).join(",\n");
        for last in [
            r#"{"context-id":7}"#,
            r#"{"context-id":"z","ebi":[]}"#,
            "1",
            "{}",
        ] {
            let text =
                format!("\n{{\"op-id\":1,\"cont\\u0065xts\":[{good},{last}], \"delay\":2}} ");
            let outline = Json::parse(&text).unwrap();
            assert!(
                matches!(&outline, Json::Object(all) if matches!(all[1].1, Json::LongArray(_)))
            );
            let read = |json| yang::read::<ConfigureRequest>(&json, FPC).map_err(|e| e.to_string());
            let found = read(outline);
            assert_eq!(found.is_ok(), last.ends_with("7}"));
            assert!(found == read(Json::parse_whole(&text).unwrap()), "{last}");
        }
    }

    #[test]
    fn bad_syntax_late_in_a_large_text_is_refused_before_anything_is_read() {
        let text = format!("[{}1 2]", "1,".repeat(TREE_BYTES));
        assert!(
            Json::parse(&text)
                .unwrap_err()
                .to_string()
                .contains("bad JSON")
        );
    }
}
