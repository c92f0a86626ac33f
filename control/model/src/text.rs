//! Users' text: files as editors and shells save them, and names on their way to a terminal.

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not valid {encoding}; save the file as UTF-8")]
pub struct BadText {
    encoding: &'static str,
    line: usize,
}

/// Reads UTF-8, UTF-16 or UTF-32, with or without a byte-order mark. Lines end in `\n` afterwards.
pub fn decode(bytes: &[u8]) -> Result<String, BadText> {
    // Without a mark, the zeros around the first character, which is ASCII, show the encoding.
    let text = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=127, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [1..=127, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=127, ..] => utf16(bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [1..=127, 0, ..] => utf16(bytes, u16::from_le_bytes),
        _ => str::from_utf8(bytes)
            .map(str::to_owned)
            .map_err(|error| bad("UTF-8", &bytes[..error.valid_up_to()])),
    }?;
    // The last is the end-of-file mark of DOS.
    let trimmed = text.trim_start_matches('\u{feff}').trim_end_matches('\x1a');
    Ok(if trimmed.contains('\r') {
        trimmed.replace("\r\n", "\n").replace('\r', "\n")
    } else if trimmed.len() < text.len() {
        trimmed.to_owned()
    } else {
        text
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, BadText> {
    let (units, rest) = bytes.as_chunks();
    let characters = char::decode_utf16(units.iter().copied().map(unit));
    collect("UTF-16", characters.map(Result::ok), rest)
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, BadText> {
    let (units, rest) = bytes.as_chunks();
    let characters = units.iter().copied().map(unit).map(char::from_u32);
    collect("UTF-32", characters, rest)
}

fn collect(
    encoding: &'static str,
    characters: impl Iterator<Item = Option<char>>,
    rest: &[u8],
) -> Result<String, BadText> {
    let mut text = String::new();
    for character in characters.chain(rest.first().map(|_| None)) {
        text.push(character.ok_or_else(|| bad(encoding, text.as_bytes()))?);
    }
    Ok(text)
}

fn bad(encoding: &'static str, before: &[u8]) -> BadText {
    let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
    BadText { encoding, line }
}

/// Escapes what would move the cursor, end the line or reorder the text on a terminal.
pub fn shown(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for letter in text.chars() {
        if letter.is_control()
            || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
        {
            safe.extend(letter.escape_default());
        } else {
            safe.push(letter);
        }
    }
    safe
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn control_characters_stay_text() {
        assert_eq!(shown("é\n\x1b[2J\u{202e}\""), "é\\n\\u{1b}[2J\\u{202e}\"");
    }

    #[test]
    fn every_encoding_gives_the_same_text() {
        for saved in ["{é\r\n𝄞}\r", "\u{feff}{é\r\n𝄞}\n"] {
            let wide = || saved.chars().map(u32::from);
            let files: [Vec<u8>; 5] = [
                saved.into(),
                saved.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                saved.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                wide().flat_map(u32::to_le_bytes).collect(),
                wide().flat_map(u32::to_be_bytes).collect(),
            ];
            for file in files {
                assert_eq!(decode(&file).as_deref(), Ok("{é\n𝄞}\n"), "{file:x?}");
            }
        }
    }

    #[test]
    fn a_bad_byte_is_reported_with_its_line() {
        assert_eq!(decode(b"a\nb\xe9"), Err(bad("UTF-8", b"\n")));
        assert_eq!(decode(b"a\0b"), Err(bad("UTF-16", b"")));
    }
}
