//! SQL text as editors save it.
//!
//! Invariant: an encoding is either evident from the bytes or refused. Legacy code pages look alike, and a wrong
//! guess would store wrong text.

use std::borrow::Cow;

use tidemill_core::{Error, Result, error};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Encoding {
    Utf8,
    Utf16 { big_endian: bool },
    Utf32 { big_endian: bool },
}

impl Encoding {
    /// Judges by a byte-order mark, or else by the zero bytes of the first character, which in SQL is ASCII.
    pub fn detect(start: &[u8]) -> Self {
        match start {
            [0xFF, 0xFE, 0, 0, ..] | [1..=0xFF, 0, 0, 0, ..] => Self::Utf32 { big_endian: false },
            [0, 0, 0xFE, 0xFF, ..] | [0, 0, 0, 1..=0xFF, ..] => Self::Utf32 { big_endian: true },
            [0xFF, 0xFE, ..] | [1..=0xFF, 0, ..] => Self::Utf16 { big_endian: false },
            [0xFE, 0xFF, ..] | [0, 1..=0xFF, ..] => Self::Utf16 { big_endian: true },
            _ => Self::Utf8,
        }
    }
}

/// The text of a whole script or statement, without its byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Cow<'_, str>> {
    let characters: Vec<Option<char>> = match Encoding::detect(bytes) {
        Encoding::Utf8 => return decode_utf8(bytes, 1).map(Cow::Borrowed),
        Encoding::Utf16 { big_endian } => {
            let (units, rest) = bytes.as_chunks();
            let read = if big_endian { u16::from_be_bytes } else { u16::from_le_bytes };
            let characters = char::decode_utf16(units.iter().copied().map(read)).map(Result::ok);
            characters.chain(rest.first().map(|_| None)).collect()
        }
        Encoding::Utf32 { big_endian } => {
            let (units, rest) = bytes.as_chunks();
            let read = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
            units.iter().copied().map(read).map(char::from_u32).chain(rest.first().map(|_| None)).collect()
        }
    };
    let mut text = String::new();
    for character in characters {
        match character {
            Some('\u{FEFF}') if text.is_empty() => {}
            Some(character) => text.push(character),
            None => return Err(undecodable(text.as_bytes(), 1, "is cut off or damaged")),
        }
    }
    Ok(Cow::Owned(text))
}

/// UTF-8 text that starts on line `first_line` of its file, without a byte-order mark.
pub fn decode_utf8(bytes: &[u8], first_line: usize) -> Result<&str> {
    match str::from_utf8(bytes) {
        Ok(text) => Ok(text.trim_start_matches('\u{FEFF}')),
        Err(fault) => {
            let (before, after) = bytes.split_at(fault.valid_up_to());
            Err(undecodable(before, first_line, &format!("has the byte {:#04X}, which is not UTF-8", after[0])))
        }
    }
}

fn undecodable(before: &[u8], first_line: usize, fault: &str) -> Error {
    let line = first_line + memchr::memchr_iter(b'\n', before).count();
    error!(
        BAD_PARAMETER,
        "line {line} {fault}; save the text as UTF-8, or convert it with `iconv -f ENCODING -t UTF-8`"
    )
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::seeded_rng;

    use super::*;

    #[test]
    fn every_unicode_form_gives_the_same_text() {
        let text = "SELECT '温度 🌊';\n";
        for marked in [text.to_owned(), format!("\u{FEFF}{text}")] {
            let forms: [Vec<u8>; 5] = [
                marked.bytes().collect(),
                marked.encode_utf16().flat_map(u16::to_le_bytes).collect(),
                marked.encode_utf16().flat_map(u16::to_be_bytes).collect(),
                marked.chars().map(u32::from).flat_map(u32::to_le_bytes).collect(),
                marked.chars().map(u32::from).flat_map(u32::to_be_bytes).collect(),
            ];
            forms.iter().for_each(|bytes| assert_eq!(decode(bytes).unwrap(), text));
        }
    }

    #[test]
    fn a_code_page_is_refused_with_its_line() {
        let message = decode(b"SELECT 1;\nSELECT 'caf\xE9';").unwrap_err().message;
        assert!(message.starts_with("line 2 has the byte 0xE9"), "{message}");
        assert!(decode(b"\xFF\xFES\0E").unwrap_err().message.contains("cut off"));
    }

    #[test]
    fn arbitrary_bytes_are_decoded_or_refused() {
        let mut rng = seeded_rng();
        for _ in 0..20_000 {
            let bytes: Vec<u8> =
                (0..rng.usize(..10)).map(|_| rng.choice(*b"\0\0a\n\xFF\xFE\xD8\xDC").unwrap()).collect();
            match decode(&bytes) {
                Ok(text) => assert!(text.chars().count() <= bytes.len()),
                Err(error) => assert!(error.message.starts_with("line ")),
            }
        }
    }
}
