//! Cuts a statement into tokens, one at a time and without allocating.
//!
//! Invariant: every token starts and ends between characters, and text that is no token becomes an invalid one, so
//! that reading ahead cannot fail.

use std::borrow::Cow;

use crate::ast::Span;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    /// A bare name or a keyword.
    Word,
    QuotedName,
    /// A string whose content is the text between its quotes.
    PlainString,
    EscapedString,
    /// Decimal digits.
    Integer,
    /// With a point or an exponent.
    Number,
    /// Digits that run into letters: a duration, `0x1f` or `0b101`.
    Suffixed,
    /// A character of punctuation.
    Symbol(u8),
    NotEqual,
    LessOrEqual,
    GreaterOrEqual,
    Arrow,
    End,
    Unclosed,
    Stray,
}

#[derive(Debug, Clone, Copy)]
pub struct Token {
    pub kind: Kind,
    pub span: Span,
}

/// The first token at or after `start`.
#[inline]
pub fn token_at(sql: &str, mut start: usize) -> Token {
    let bytes = sql.as_bytes();
    loop {
        let rest = &bytes[start..];
        let (kind, length) = match *rest {
            [] => (Some(Kind::End), 0),
            [b' ' | b'\t' | b'\n' | b'\r' | 0x0B | 0x0C, ..] => (None, 1),
            [b'0'..=b'9', ..] | [b'.', b'0'..=b'9', ..] => some(number(rest)),
            [symbol @ (b',' | b'(' | b')'), ..] => (Some(Kind::Symbol(symbol)), 1),
            [b'\'' | b'"' | b'`', ..] => some(quoted(rest)),
            _ => word_or_operator(&sql[start..]),
        };
        if let Some(kind) = kind {
            return Token { kind, span: Span { start, end: start + length } };
        }
        start += length;
    }
}

fn some((kind, length): (Kind, usize)) -> (Option<Kind>, usize) {
    (Some(kind), length)
}

/// No kind means a blank or a comment.
fn word_or_operator(text: &str) -> (Option<Kind>, usize) {
    let bytes = text.as_bytes();
    match *bytes {
        [b'-', b'-', ..] => (None, memchr::memchr2(b'\n', b'\r', bytes).unwrap_or(bytes.len())),
        [b'/', b'*', ..] => text[2..].find("*/").map_or((Some(Kind::Unclosed), text.len()), |end| (None, end + 4)),
        [b'-', b'>', ..] => (Some(Kind::Arrow), 2),
        [b'<', b'>', ..] | [b'!', b'=', ..] => (Some(Kind::NotEqual), 2),
        [b'<', b'=', ..] => (Some(Kind::LessOrEqual), 2),
        [b'>', b'=', ..] => (Some(Kind::GreaterOrEqual), 2),
        [b'=', b'=', ..] => (Some(Kind::Symbol(b'=')), 2),
        [symbol, ..] if b"+-*/%&|<>=.;:".contains(&symbol) => (Some(Kind::Symbol(symbol)), 1),
        _ => match text.char_indices().find(|&(_, character)| !(character.is_alphanumeric() || character == '_')) {
            Some((0, blank)) if blank.is_whitespace() || blank == '\u{FEFF}' => (None, blank.len_utf8()),
            Some((0, stray)) => (Some(Kind::Stray), stray.len_utf8()),
            end => (Some(Kind::Word), end.map_or(text.len(), |(end, _)| end)),
        },
    }
}

#[inline]
fn number(bytes: &[u8]) -> (Kind, usize) {
    let digits_from = |start: usize| start + bytes[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
    let (mut kind, mut end) = (Kind::Integer, digits_from(0));
    if bytes.get(end) == Some(&b'.') {
        (kind, end) = (Kind::Number, digits_from(end + 1));
    }
    if let [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] = bytes[end..] {
        (kind, end) = (Kind::Number, digits_from(end + 2));
    }
    match bytes[end..].iter().take_while(|byte| byte.is_ascii_alphanumeric() || **byte == b'_').count() {
        0 => (kind, end),
        suffix => (Kind::Suffixed, end + suffix),
    }
}

#[inline]
fn quoted(bytes: &[u8]) -> (Kind, usize) {
    let (quote, mut at, mut kind) = (bytes[0], 1, Kind::PlainString);
    let escape = if quote == b'`' { quote } else { b'\\' };
    while let Some(found) = bytes.get(at..).and_then(|rest| memchr::memchr2(quote, escape, rest)) {
        at += found;
        if bytes[at] == quote && bytes.get(at + 1) != Some(&quote) {
            return (if quote == b'`' { Kind::QuotedName } else { kind }, at + 1);
        }
        (kind, at) = (Kind::EscapedString, at + 2);
    }
    (Kind::Unclosed, bytes.len())
}

/// Where the parenthesis at `start` closes, if it does. Far quicker than cutting what it holds into tokens.
pub fn end_of_parentheses(sql: &str, start: usize) -> Option<usize> {
    const NOTABLE: [bool; 256] = {
        let (mut table, notable, mut next) = ([false; 256], b"()'\"`-/", 0);
        while next < notable.len() {
            table[notable[next] as usize] = true;
            next += 1;
        }
        table
    };
    let (bytes, mut at, mut depth) = (sql.as_bytes(), start, 0_usize);
    loop {
        at += bytes[at..].iter().position(|&byte| NOTABLE[usize::from(byte)])?;
        at += match bytes[at..] {
            [b')', ..] if depth == 1 => return Some(at + 1),
            [parenthesis @ (b'(' | b')'), ..] => {
                depth = if parenthesis == b'(' { depth + 1 } else { depth - 1 };
                1
            }
            [b'\'' | b'"' | b'`', ..] => quoted(&bytes[at..]).1,
            [b'-', b'-', ..] | [b'/', b'*', ..] => word_or_operator(&sql[at..]).1,
            _ => 1,
        };
    }
}

impl Token {
    #[inline]
    pub fn text(self, sql: &str) -> &str {
        &sql[self.span.start..self.span.end]
    }

    /// What a string token stands for.
    #[inline]
    pub fn content(self, sql: &str) -> Cow<'_, str> {
        let inner = &sql[self.span.start + 1..self.span.end - 1];
        if self.kind == Kind::PlainString {
            return inner.into();
        }
        let quote = char::from(sql.as_bytes()[self.span.start]);
        let (mut content, mut characters) = (String::with_capacity(inner.len()), inner.chars());
        while let Some(character) = characters.next() {
            match (character, (character == '\\' || character == quote).then(|| characters.next()).flatten()) {
                ('\\', Some('n')) => content.push('\n'),
                ('\\', Some('r')) => content.push('\r'),
                ('\\', Some('t')) => content.push('\t'),
                // LIKE and VARBINARY give these their meaning later.
                ('\\', Some(kept @ ('%' | '_' | 'x'))) => content.extend(['\\', kept]),
                (_, escaped) => content.push(escaped.unwrap_or(character)),
            }
        }
        content.into()
    }
}

/// The value of `0x1f` or `0b101`.
pub fn radix_integer(text: &str) -> Option<u64> {
    let (radix, digits) = match text.split_at_checked(2)? {
        ("0x" | "0X", digits) => (16, digits),
        ("0b" | "0B", digits) => (2, digits),
        _ => return None,
    };
    u64::from_str_radix(digits, radix).ok()
}
