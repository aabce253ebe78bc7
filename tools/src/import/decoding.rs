//! From a file's bytes to its text.
//!
//! Invariant: no byte is replaced or dropped. A code page is taken only where the evidence is clear.

use std::io::Read;

use chardetng::{EncodingDetector, Iso2022JpDetection, Utf8Detection};
use encoding_rs::{Decoder, DecoderResult, Encoding, GBK, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use tidemill_net::encoding::Encoding as Unicode;

use super::input::{Input, fill};
use crate::Result;

const CHUNK_BYTES: usize = 1 << 20;
const EVIDENCE_BYTES_MAX: usize = 256 << 10;
/// Windows-1252 has `°`, `µ`, `€`, `²` and their like here. They say nothing of a language, and mislead a detector.
const SIGNS: &[u8] = b"\x80\x85\x91\x92\x93\x94\x96\x97\xA0\xA3\xA7\xA9\xAE\xB0\xB1\xB2\xB3\xB5\xB7\xBD\xD7";

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Coding {
    Known(&'static Encoding),
    Utf32 { big_endian: bool },
}

pub struct Text {
    reader: Box<dyn Read>,
    coding: Coding,
    decoder: Decoder,
    lines: usize,
}

impl Coding {
    pub fn find(input: &Input, given: Option<&'static Encoding>) -> Result<Self> {
        let start = input.start()?;
        Ok(Self::Known(match (Unicode::detect(&start), given) {
            (Unicode::Utf32 { big_endian }, _) => return Ok(Self::Utf32 { big_endian }),
            (_, Some(given)) => given,
            (Unicode::Utf16 { big_endian: true }, _) => UTF_16BE,
            (Unicode::Utf16 { big_endian: false }, _) => UTF_16LE,
            _ if start.starts_with("\u{FEFF}".as_bytes()) => UTF_8,
            _ => foreign_lines(&mut input.read("Checking")?)?.map_or(Ok(UTF_8), |lines| code_page(&lines))?,
        }))
    }

    pub fn name(self) -> &'static str {
        if let Self::Known(encoding) = self { encoding.name() } else { "UTF-32" }
    }

    pub fn decode(self, reader: Box<dyn Read>) -> Text {
        let decoder = if let Self::Known(encoding) = self { encoding } else { UTF_8 }.new_decoder();
        Text { reader, coding: self, decoder, lines: 0 }
    }
}

/// `None` if all is UTF-8. Otherwise some of the lines that are not ASCII, bad ones among them.
fn foreign_lines(reader: &mut dyn Read) -> Result<Option<Vec<u8>>> {
    let (mut chunk, mut evidence, mut is_utf8, mut has_more) = (Vec::new(), Vec::new(), true, true);
    while has_more && (is_utf8 || evidence.len() < EVIDENCE_BYTES_MAX) {
        has_more = fill(reader, &mut chunk, CHUNK_BYTES)?;
        let whole = match str::from_utf8(&chunk) {
            Ok(_) => chunk.len(),
            Err(fault) if fault.error_len().is_none() && has_more => fault.valid_up_to(),
            Err(_) => {
                is_utf8 = false;
                chunk.iter().rposition(|&byte| byte < b'0' && has_more).map_or(chunk.len(), |last| last + 1)
            }
        };
        if !is_utf8 || (evidence.len() < EVIDENCE_BYTES_MAX / 2 && !chunk.is_ascii()) {
            evidence
                .extend(chunk[..whole].split_inclusive(|&byte| byte == b'\n').filter(|it| !it.is_ascii()).flatten());
        }
        chunk.drain(..whole);
    }
    Ok((!is_utf8).then_some(evidence))
}

fn code_page(lines: &[u8]) -> Result<&'static Encoding> {
    let good: usize = lines.utf8_chunks().map(|chunk| chunk.valid().chars().filter(|it| !it.is_ascii()).count()).sum();
    if good > 2 * lines.utf8_chunks().filter(|chunk| !chunk.invalid().is_empty()).count() {
        // Decoding will name the line that is damaged.
        return Ok(UTF_8);
    }
    let guess_for = |country: Option<&[u8]>| {
        let mut detector = EncodingDetector::new(Iso2022JpDetection::Deny);
        detector.feed(lines, true);
        detector.guess(country, Utf8Detection::Deny)
    };
    let (guess, western) = (guess_for(None), WINDOWS_1252.decode_without_bom_handling(lines).0);
    let mut runs = lines.split(u8::is_ascii).filter(|run| !run.is_empty());
    let has_only_signs = runs.all(|run| matches!(run, [sign] if SIGNS.contains(sign)));
    if has_only_signs || guess.decode_without_bom_handling(lines).0 == western {
        return Ok(WINDOWS_1252);
    }
    if guess == GBK {
        return Ok(GBK);
    }
    let first = lines.iter().position(|byte| !byte.is_ascii()).unwrap_or(0);
    let word = lines[first.saturating_sub(8)..].split(|byte| b",;\t\r\n".contains(byte)).find(|word| !word.is_ascii());
    let mut candidates = vec![guess, WINDOWS_1252];
    candidates.extend(Some(guess_for(Some(b"cn"))).filter(|&chinese| chinese == GBK));
    let readings = candidates.iter().map(|encoding| {
        let reading = encoding.decode_without_bom_handling(word.unwrap_or_default()).0;
        format!("--encoding {} (\"{reading:.24}\")", encoding.name().to_lowercase())
    });
    Err(format!("it is not UTF-8, and its code page is ambiguous; give {}", readings.collect::<Vec<_>>().join(" or "))
        .into())
}

impl Text {
    /// Appends about a mebibyte. It is `false` once that was the last.
    pub fn fill(&mut self, window: &mut String) -> Result<bool> {
        let (mut bytes, before) = (Vec::new(), window.len());
        let has_more = fill(&mut self.reader, &mut bytes, CHUNK_BYTES)?;
        let is_whole = match self.coding {
            Coding::Known(_) => {
                window.reserve(3 * bytes.len() + 16);
                self.decoder.decode_to_string_without_replacement(&bytes, window, !has_more).0
                    == DecoderResult::InputEmpty
            }
            Coding::Utf32 { big_endian } => {
                let (units, rest) = bytes.as_chunks();
                let read = if big_endian { u32::from_be_bytes } else { u32::from_le_bytes };
                let mut characters = units.iter().map(|&unit| char::from_u32(read(unit)));
                characters.try_for_each(|character| character.map(|it| window.push(it))).is_some() && rest.is_empty()
            }
        };
        self.lines += memchr::memchr_iter(b'\n', &window.as_bytes()[before..]).count();
        if !is_whole {
            let (line, name) = (self.lines + 1, self.coding.name());
            return Err(format!("line {line} is not {name}; mend it, or name the true encoding with --encoding").into());
        }
        Ok(has_more)
    }
}
