//! LIKE patterns and regular expressions.

use std::cell::RefCell;
use std::rc::Rc;

use regex::bytes::{Regex, RegexBuilder};
use tidemill_core::{Result, bail, error};

use super::text::starts_char;

/// Matching costs up to the pattern's length times the text's.
const PATTERN_BYTES_MAX: usize = 16 << 10;
const COMPILED_BYTES_MAX: usize = 2 << 20;
const CACHED_REGEXES: usize = 8;

#[derive(Clone, Copy, PartialEq)]
enum Piece {
    /// In lower case.
    Byte(u8),
    AnyChar,
    AnyRun,
}

/// A LIKE pattern. It ignores the case of ASCII letters.
pub(super) struct Like(Vec<Piece>);

impl Like {
    pub fn new(pattern: &[u8]) -> Result<Self> {
        check_length(pattern)?;
        let (mut pieces, mut bytes) = (Vec::new(), pattern.iter().copied().peekable());
        while let Some(byte) = bytes.next() {
            pieces.push(match byte {
                b'%' => Piece::AnyRun,
                b'_' => Piece::AnyChar,
                b'\\' => Piece::Byte(bytes.next_if(|next| b"%_".contains(next)).unwrap_or(byte)),
                _ => Piece::Byte(byte.to_ascii_lowercase()),
            });
        }
        Ok(Self(pieces))
    }

    /// What every match starts with, apart from case.
    pub fn prefix(&self) -> Vec<u8> {
        self.0.iter().map_while(|piece| if let Piece::Byte(byte) = piece { Some(*byte) } else { None }).collect()
    }

    pub fn matches(&self, text: &[u8]) -> bool {
        let next_char = |at: usize| (at + 1..text.len()).find(|&next| starts_char(text[next])).unwrap_or(text.len());
        // Only the latest `%` ever needs to take more, so one place to resume from is enough.
        let (mut piece, mut at, mut resume) = (0, 0, None);
        while at < text.len() {
            match (self.0.get(piece), resume) {
                (Some(Piece::AnyRun), _) if piece + 1 == self.0.len() => return true,
                (Some(Piece::AnyRun), _) => (piece, resume) = (piece + 1, Some((piece + 1, at))),
                (Some(Piece::AnyChar), _) => (piece, at) = (piece + 1, next_char(at)),
                (Some(&Piece::Byte(byte)), _) if byte == text[at].to_ascii_lowercase() => {
                    (piece, at) = (piece + 1, at + 1)
                }
                (_, Some((after_run, run_end))) => {
                    (piece, at) = (after_run, next_char(run_end));
                    resume = Some((piece, at));
                }
                (_, None) => return false,
            }
        }
        self.0[piece..].iter().all(|piece| *piece == Piece::AnyRun)
    }
}

/// Compiles a pattern, or finds it among the few that this core used last.
pub(super) fn regex(pattern: &[u8]) -> Result<Rc<Regex>> {
    thread_local! {
        static RECENT: RefCell<Vec<Rc<Regex>>> = const { RefCell::new(Vec::new()) };
    }
    RECENT.with_borrow_mut(|recent| {
        if let Some(known) = recent.iter().find(|known| known.as_str().as_bytes() == pattern) {
            return Ok(known.clone());
        }
        check_length(pattern)?;
        let mut builder = RegexBuilder::new(&String::from_utf8_lossy(pattern));
        let compiled = builder.dot_matches_new_line(true).size_limit(COMPILED_BYTES_MAX).build().map_err(|cause| {
            let cause = cause.to_string();
            let cause = cause.lines().last().unwrap_or_default().trim_start_matches("error: ");
            error!(ARGUMENT_VALUE, "the regular expression is not valid: {cause}")
        })?;
        recent.truncate(CACHED_REGEXES - 1);
        recent.insert(0, Rc::new(compiled));
        Ok(recent[0].clone())
    })
}

fn check_length(pattern: &[u8]) -> Result<()> {
    if pattern.len() > PATTERN_BYTES_MAX {
        bail!(ARGUMENT_VALUE, "a pattern has {} bytes; the most is {PATTERN_BYTES_MAX}", pattern.len());
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn like_agrees_with_the_equivalent_regular_expression() {
        let mut rng = tidemill_core::testing::seeded_rng();
        for _ in 0..300 {
            let mut word =
                |letters: &[char]| (0..rng.usize(..6)).map(|_| letters[rng.usize(..letters.len())]).collect();
            let pattern: String = word(&['a', 'B', '潮', '%', '%', '_']);
            let expected = regex(format!("(?i)^{}$", pattern.replace('%', ".*").replace('_', ".")).as_bytes()).unwrap();
            for _ in 0..20 {
                let text: String = word(&['a', 'A', 'b', '潮']);
                let found = Like::new(pattern.as_bytes()).unwrap().matches(text.as_bytes());
                assert_eq!(found, expected.is_match(text.as_bytes()), "'{text}' LIKE '{pattern}'");
            }
        }
    }
}
