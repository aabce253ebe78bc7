//! The fields of a line with their values left out. Agents write the same keys in the same order line after line, so
//! one comparison passes a suffix, a comma, a key and its equals sign together.
//!
//! Invariant: where a template reads fields at all, it reads what a [`Cursor`] would.

use super::value::{self, Kind};
use super::{Cursor, KEY_SPECIALS, find_unescaped};

const LITERAL_BYTES_MAX: usize = 32;
/// Holds a literal and four digits at any offset that six bits can give, so that one bounds check serves a field.
const WINDOW_BYTES: usize = 68;

/// Up to [`LITERAL_BYTES_MAX`] bytes, prepared for comparing all at once.
#[derive(Debug, Clone)]
struct Literal {
    words: [u64; 4],
    masks: [u64; 4],
    len: u8,
}

impl Literal {
    fn new(text: &[u8]) -> Self {
        let words = |byte: fn(u8) -> u8| {
            let padded: [u8; LITERAL_BYTES_MAX] = std::array::from_fn(|at| text.get(at).copied().map_or(0, byte));
            std::array::from_fn(|at| u64::from_le_bytes(padded.as_chunks().0[at]))
        };
        Self { words: words(|byte| byte), masks: words(|_| 0xff), len: text.len() as u8 }
    }

    #[inline(always)]
    fn starts(&self, window: &[u8; WINDOW_BYTES]) -> bool {
        let differing = |at: usize| (u64::from_le_bytes(window.as_chunks().0[at]) ^ self.words[at]) & self.masks[at];
        differing(0) | differing(1) | differing(2) | differing(3) == 0
    }
}

#[derive(Debug, Clone)]
struct Step {
    /// The text since the value before, or the start of it.
    literal: Literal,
    /// The rest of that text, if it is long.
    more: Box<[u8]>,
    kind: Kind,
    /// Whether the value is an integer that follows `literal` at once, of a type that holds any three digits.
    may_be_short: bool,
    /// Of an integer: the greatest magnitude if it is positive, and if it is negative.
    magnitudes_max: [u64; 2],
}

#[derive(Debug, Clone)]
pub struct Template {
    steps: Vec<Step>,
    /// The last value's.
    suffix: Box<[u8]>,
}

impl Template {
    /// From the line whose first field the cursor is at. `None` if a field is a string or a time, or is malformed.
    pub fn learn(mut cursor: Cursor) -> Option<Self> {
        let (mut steps, mut text) = (Vec::new(), Vec::new());
        loop {
            let field = cursor.rest();
            let (key, spelled) = field.split_at_checked(find_unescaped(field, KEY_SPECIALS) + 1)?;
            cursor.key().ok()?;
            let kind = cursor.value(&mut Vec::new()).ok()?.kind;
            if kind.is_string() || kind == Kind::Timestamp {
                return None;
            }
            let spelled = &spelled[..spelled.len() - cursor.rest().len()];
            text.extend_from_slice(key);
            let (start, more) = text.split_at(text.len().min(LITERAL_BYTES_MAX));
            let (least, greatest) = kind.data_type().integer_range().unwrap_or_default();
            let (may_be_short, magnitudes_max) = (more.is_empty() && greatest > 999, [greatest as u64, -least as u64]);
            steps.push(Step { literal: Literal::new(start), more: more.into(), kind, may_be_short, magnitudes_max });
            let suffix = spelled.iter().position(|byte| kind != Kind::Bool && b"iufIUF".contains(byte));
            text = suffix.map_or(Vec::new(), |at| spelled[at..].to_vec());
            if !cursor.another_field() {
                return Some(Self { steps, suffix: text.into() });
            }
            text.push(b',');
        }
    }

    /// Reads each field's [`super::FieldValue::word`], and gives the cursor after the last. `None` if the fields are
    /// spelled otherwise, or if the text ends soon after them.
    #[inline(always)]
    pub fn read<'a>(&self, cursor: Cursor<'a>, words: &mut Vec<u64>) -> Option<Cursor<'a>> {
        let mut text = cursor.rest();
        words.resize(self.steps.len(), 0);
        for (step, word) in self.steps.iter().zip(words) {
            let window: &[u8; WINDOW_BYTES] = text.first_chunk()?;
            if !step.literal.starts(window) {
                return None;
            }
            let start = usize::from(step.literal.len & 63);
            if step.may_be_short
                && let Some((number, len)) = value::short_unsigned(*window[start..].first_chunk()?)
            {
                (*word, text) = (number, &text[start + len..]);
            } else {
                (*word, text) = step.read(&text[start..])?;
            }
        }
        let rest = strip_short(text, &self.suffix)?;
        matches!(rest, [b' ' | b'\n' | b'\r', ..]).then_some(Cursor::new(rest))
    }
}

impl Step {
    #[inline(always)]
    fn read<'a>(&self, mut text: &'a [u8]) -> Option<(u64, &'a [u8])> {
        if !self.more.is_empty() {
            text = text.strip_prefix(&*self.more)?;
        }
        match self.kind {
            Kind::F64 => value::double(text),
            Kind::F32 => value::single(text),
            Kind::Bool => value::boolean(text),
            _ => {
                let (negative, digits) = value::sign(text);
                let (magnitude, rest) = value::unsigned(digits)?;
                let word = if negative { magnitude.wrapping_neg() } else { magnitude };
                (magnitude <= self.magnitudes_max[usize::from(negative)]).then_some((word, rest))
            }
        }
    }
}

/// For a byte or two, which are not worth a call to `memcmp`.
#[inline(always)]
fn strip_short<'a>(text: &'a [u8], prefix: &[u8]) -> Option<&'a [u8]> {
    prefix
        .iter()
        .try_fold(text, |text, byte| text.split_first().filter(|(first, _)| *first == byte).map(|split| split.1))
}
