//! What can be wrong with a line, and how to tell its writer.

use std::fmt;

use tidemill_core::{Error, Result, bail, error, limits};

use super::value::StringProblem;
use super::{Kind, LINE_BYTES_MAX, find_unescaped};

const EXCERPT_BYTES_MAX: usize = 64;
const SHAPE: &str = "a line is `measurement[,tag=value...] field=value[,field=value...] [timestamp]`";
const SAVE_AS_UTF8: &str = "the text is not UTF-8; convert it, as with `iconv -f WINDOWS-1252 -t UTF-8`";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    NoMeasurement,
    BadTag,
    NoFields,
    FieldWithoutKey,
    FieldWithoutValue,
    BadValue,
    NotFinite,
    NotWhole,
    OutOfRange(Kind),
    TimeOutOfRange,
    /// More text may yet close the string.
    OpenString,
    StrayQuote,
    /// `len` counts the bytes after the opening quote, up to and with the closing one.
    BadString {
        problem: StringProblem,
        len: u32,
    },
    BadTimestamp,
    LoneCarriageReturn,
    NotUtf8,
    LineTooLong,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoMeasurement => write!(out, "the measurement is missing; {SHAPE}"),
            Self::BadTag => {
                write!(out, "a tag needs a key and a value; leave out an empty tag, and escape `,` as `\\,`")
            }
            Self::NoFields => write!(out, "no space and fields follow the measurement; {SHAPE}"),
            Self::FieldWithoutKey => write!(out, "a field has no key; {SHAPE}"),
            Self::FieldWithoutValue => write!(out, "expected field=value; {SHAPE}, and a space in a name is `\\ `"),
            Self::BadValue => write!(out, "the value is no number or boolean; put text in double quotes"),
            Self::NotFinite => write!(out, "NaN and infinity cannot be stored; leave the field out"),
            Self::NotWhole => write!(out, "an integer has only digits; drop the suffix to write a float"),
            Self::OutOfRange(kind) => write!(out, "the value does not fit {}; use a wider type", kind.data_type()),
            Self::TimeOutOfRange => write!(out, "the time is not between 1678 and 2262; give it in microseconds"),
            Self::OpenString => write!(out, "the string has no closing quote within {LINE_BYTES_MAX} bytes"),
            Self::StrayQuote => write!(out, "the string lacks its closing quote, or holds a quote that is not `\\\"`"),
            Self::BadString { problem, .. } => match problem {
                StringProblem::NotUtf8 => write!(out, "{SAVE_AS_UTF8}, or write raw bytes as B\"...\""),
                StringProblem::NotHex => write!(out, "`\\x` must be followed by pairs of hexadecimal digits"),
                StringProblem::NotWkt => write!(out, "the geometry is not well-known text such as POINT(1 2)"),
                StringProblem::TooLong => {
                    write!(out, "the string has more than {} bytes; shorten it", limits::COLUMN_LENGTH_MAX)
                }
            },
            Self::BadTimestamp => {
                write!(out, "expected the line's end or a timestamp, which is a 64-bit integer; commas join fields")
            }
            Self::LoneCarriageReturn => write!(out, "a carriage return alone ends no line; use LF or CRLF line ends"),
            Self::NotUtf8 => out.write_str(SAVE_AS_UTF8),
            Self::LineTooLong => {
                write!(out, "the line has more than {LINE_BYTES_MAX} bytes; split it, with LF line ends")
            }
        }
    }
}

/// A line that does not parse.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BadLine {
    pub fault: Fault,
    pub error: Error,
    /// How much of the text to pass over. Where a quote is missing that is the rest of one line only, so that the
    /// lines which the string would swallow are still read.
    pub len: usize,
}

impl BadLine {
    /// `at` is where the faulty piece starts in `text`.
    #[cold]
    pub fn new(fault: Fault, text: &[u8], at: usize) -> Self {
        let line_end = |from: usize| memchr::memchr(b'\n', &text[from..]).map_or(text.len(), |end| from + end + 1);
        let read = match fault {
            Fault::BadString { len, .. } => at + find_unescaped(&text[at..], b"=") + 1 + len as usize,
            _ => at,
        };
        let near = excerpt(text[at..line_end(at)].trim_ascii());
        let place = if near.is_empty() { "at the line's end".to_owned() } else { format!("at `{near}`") };
        Self { fault, error: error!(BAD_LINE, "{place}: {fault}"), len: line_end(read) }
    }
}

/// The start of a user's text, safe to show in a message.
pub fn excerpt(text: impl AsRef<[u8]>) -> String {
    let (text, mut shown) = (text.as_ref(), String::new());
    for character in String::from_utf8_lossy(&text[..text.len().min(EXCERPT_BYTES_MAX)]).chars() {
        match character {
            '"' | '\'' | '\\' => shown.push(character),
            _ => shown.extend(character.escape_debug()),
        }
    }
    if text.len() > EXCERPT_BYTES_MAX { shown + "..." } else { shown }
}

/// Refuses input whose first bytes show that it is not UTF-8 text at all.
pub fn check_encoding(start: &[u8]) -> Result<()> {
    let encoding = match start {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] | [1..=255, 0, 0, 0, ..] | [0, 0, 0, 1..=255, ..] => "UTF-32",
        [0xff, 0xfe, ..] | [0xfe, 0xff, ..] | [1..=255, 0, ..] | [0, 1..=255, ..] => "UTF-16",
        [0x1f, 0x8b, ..] => bail!(BAD_LINE, "the input is gzip; unpack it, or send it with `Content-Encoding: gzip`"),
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [b'P', b'K', 3, 4, ..] | [0xfd, b'7', b'z', b'X', ..] => {
            bail!(BAD_LINE, "the input is a compressed file; unpack it and send the text")
        }
        _ => return Ok(()),
    };
    bail!(BAD_LINE, "the input is {encoding}, not UTF-8; convert it, as with `iconv -f {encoding} -t UTF-8`")
}
