//! OpenDaylight reads JSON leniently, and its example clients rely on that.

use std::borrow::Cow;

/// Puts double quotes in place of single ones, and around bare words. Strict JSON stays as it is.
pub fn strict(text: &str) -> Cow<'_, str> {
    if serde_json::from_str::<serde::de::IgnoredAny>(text).is_ok() {
        return text.into();
    }
    let is_delimiter = |letter: char| letter.is_whitespace() || "{}[]:,\"'".contains(letter);
    let (mut out, mut rest) = (String::with_capacity(text.len()), text.chars());
    loop {
        let ahead = rest.as_str();
        match rest.next() {
            None => return out.into(),
            Some(quote @ ('"' | '\'')) => {
                out.push('"');
                copy_string(&mut rest, quote, &mut out);
            }
            Some(letter) if is_delimiter(letter) => out.push(letter),
            Some(_) => {
                let (word, after) = ahead.split_at(ahead.find(is_delimiter).unwrap_or(ahead.len()));
                let is_value = serde_json::from_str::<serde::de::IgnoredAny>(word).is_ok();
                let quote = if is_value { "" } else { "\"" };
                out.extend([quote, word, quote]);
                rest = after.chars();
            }
        }
    }
}

fn copy_string(rest: &mut std::str::Chars<'_>, quote: char, out: &mut String) {
    while let Some(letter) = rest.next() {
        match letter {
            _ if letter == quote => return out.push('"'),
            '"' => out.push_str("\\\""),
            '\\' => match rest.next() {
                Some('\'') => out.push('\''),
                escaped => out.extend(std::iter::once('\\').chain(escaped)),
            },
            _ => out.push(letter),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::strict;

    #[test]
    fn lenient_text_becomes_strict() {
        assert_eq!(
            strict(r#"{'a': dpn1, b: ['it\'s "é"', "it's", 7, true, null]}"#),
            r#"{"a": "dpn1", "b": ["it's \"é\"", "it's", 7, true, null]}"#
        );
        assert_eq!(strict("{'open"), "{\"open");
    }
}
