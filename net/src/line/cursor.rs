//! Reads the pieces of a line in their order: series, then key and value for each field, then the end.

use std::borrow::Cow;

use super::value::{self, FieldValue};
use super::{Fault, KEY_SPECIALS, find_unescaped, unescape};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// The text that is still to be read. After a fault its position is unspecified.
#[derive(Debug, Clone, Copy)]
pub struct Cursor<'a>(&'a [u8]);

impl<'a> Cursor<'a> {
    #[inline]
    pub fn new(text: &'a [u8]) -> Self {
        Self(text)
    }

    #[inline]
    pub fn rest(self) -> &'a [u8] {
        self.0
    }

    /// Passes blank lines, comments, indentation and byte-order marks, and counts the line ends among them.
    #[inline(always)]
    pub fn skip_filler(&mut self) -> u64 {
        if let [b'$'..=0xee, ..] = self.0 {
            return 0;
        }
        let mut lines = 0;
        loop {
            let len = match self.0.first() {
                Some(b' ' | b'\t' | b'\r' | b'\0') => 1,
                Some(b'\n') => {
                    lines += 1;
                    1
                }
                // A carriage return ends it too, lest one comment hide a whole file that has no line feeds.
                Some(b'#') => memchr::memchr2(b'\n', b'\r', self.0).unwrap_or(self.0.len()),
                Some(0xef) if self.0.starts_with(BYTE_ORDER_MARK) => BYTE_ORDER_MARK.len(),
                _ => return lines,
            };
            self.0 = &self.0[len..];
        }
    }

    /// The raw `measurement,tags`, for [`super::SeriesKey::parse`].
    #[inline]
    pub fn series(&mut self) -> Result<&'a [u8], Fault> {
        let text = self.0;
        let is_escaped = |at: usize| text[at] == b' ' && text[..at].ends_with(b"\\");
        let end = memchr::memchr2_iter(b' ', b'\n', text).find(|&at| !is_escaped(at));
        let end = end.filter(|&at| text[at] == b' ').ok_or(Fault::NoFields)?;
        self.0 = &text[end + 1..];
        self.skip_spaces();
        Ok(&text[..end])
    }

    /// Passes the series if it is `raw`, which [`Cursor::series`] once gave.
    #[inline(always)]
    pub fn skip_series(&mut self, raw: &[u8]) -> bool {
        let Some([b' ', rest @ ..]) = self.0.strip_prefix(raw) else { return false };
        self.0 = rest;
        self.skip_spaces();
        true
    }

    /// A field's key. Its equals sign is passed too.
    #[inline]
    pub fn key(&mut self) -> Result<Cow<'a, str>, Fault> {
        let (raw, rest) = self.0.split_at(find_unescaped(self.0, KEY_SPECIALS));
        let [b'=', rest @ ..] = rest else { return Err(Fault::FieldWithoutValue) };
        if raw.is_empty() {
            return Err(Fault::FieldWithoutKey);
        }
        self.0 = rest;
        unescape(raw, KEY_SPECIALS)
    }

    /// Passes the key if it is surely the pattern's. Where this fails, [`Cursor::key`] may still give that key.
    #[inline(always)]
    pub fn skip_key(&mut self, pattern: &KeyPattern) -> bool {
        let Some(head) = self.0.first_chunk() else { return false };
        let Some((key, rest)) = self.0.split_at_checked(pattern.text.len()) else { return false };
        let matches = u128::from_le_bytes(*head) & pattern.head_mask == pattern.head
            && match key.len() {
                ..=16 => true,
                17..=32 => key.last_chunk::<16>() == pattern.text.last_chunk(),
                _ => *key == *pattern.text,
            };
        if matches {
            self.0 = rest;
        }
        matches
    }

    /// A field's value. The bytes of a string are appended to `strings`.
    #[inline(always)]
    pub fn value(&mut self, strings: &mut Vec<u8>) -> Result<FieldValue, Fault> {
        let (value, rest) = match value::plain_number(self.0) {
            Some(found) => found,
            None => value::any(self.0, strings)?,
        };
        self.0 = rest;
        Ok(value)
    }

    /// Passes the comma, if one follows the value.
    #[inline(always)]
    pub fn another_field(&mut self) -> bool {
        let [b',', rest @ ..] = self.0 else { return false };
        self.0 = rest;
        true
    }

    /// The timestamp, if there is one. The line end is passed too.
    #[inline(always)]
    pub fn end(&mut self) -> Result<Option<i64>, Fault> {
        if let [b' ', digits @ ..] = self.0
            && let Some((timestamp, [b'\n', rest @ ..] | [b'\r', b'\n', rest @ ..])) = value::unsigned(digits)
            && let Ok(timestamp) = i64::try_from(timestamp)
        {
            self.0 = rest;
            return Ok(Some(timestamp));
        }
        let (timestamp, rest) = any_end(self.0)?;
        self.0 = rest;
        Ok(timestamp)
    }

    #[inline(always)]
    fn skip_spaces(&mut self) {
        while let [b' ' | b'\t', rest @ ..] = self.0 {
            self.0 = rest;
        }
    }
}

fn any_end(text: &[u8]) -> Result<(Option<i64>, &[u8]), Fault> {
    let (tail, rest) = text.split_at(memchr::memchr(b'\n', text).map_or(text.len(), |at| at + 1));
    match tail.trim_ascii_end() {
        [] => Ok((None, rest)),
        tail if tail.contains(&b'\r') => Err(Fault::LoneCarriageReturn),
        tail => {
            let timestamp = str::from_utf8(tail.trim_ascii_start()).ok().and_then(|digits| digits.parse().ok());
            Ok((Some(timestamp.ok_or(Fault::BadTimestamp)?), rest))
        }
    }
}

/// A field key and its equals sign, prepared for comparing in a few instructions.
#[derive(Debug, Clone)]
pub struct KeyPattern {
    head: u128,
    head_mask: u128,
    text: Box<[u8]>,
}

impl KeyPattern {
    pub fn new(key: &str) -> Self {
        if key.ends_with('\\') || key.contains(char::is_control) {
            // Its text could mean something else in a line, so it matches nothing.
            return Self { head: 1, head_mask: 0, text: Box::default() };
        }
        let mut text = Vec::with_capacity(key.len() + 1);
        for byte in key.bytes() {
            text.extend(KEY_SPECIALS.contains(&byte).then_some(b'\\'));
            text.push(byte);
        }
        text.push(b'=');
        let (mut head, len) = ([0; 16], text.len().min(16));
        head[..len].copy_from_slice(&text[..len]);
        Self { head: u128::from_le_bytes(head), head_mask: u128::MAX >> (128 - 8 * len), text: text.into() }
    }
}
