//! Reads any tree of forms. `None` means damaged bytes.
//!
//! Invariant: no nested column is longer than its parent and nesting is bounded, which bounds time and memory.

use tidemill_core::varint::Reader;

use super::{DEPTH_MAX, Form, bytes, floats, packed, rice};

pub(super) fn words(reader: &mut Reader, count: usize, depth: u32) -> Option<Vec<u64>> {
    let mut words = Vec::new();
    // Unpacking writes whole groups of eight.
    words.try_reserve_exact(count.checked_add(8)?).ok()?;
    append(reader, count, depth, &mut words)?;
    Some(words)
}

/// Appends exactly `count` words.
pub(super) fn append(reader: &mut Reader, count: usize, depth: u32, out: &mut Vec<u64>) -> Option<()> {
    let start = out.len();
    match Form::from_byte(reader.byte().filter(|_| depth <= DEPTH_MAX)?)? {
        Form::Plain => {
            let bytes = bytes::read(reader, count.checked_mul(8)?)?;
            out.extend(bytes.as_chunks().0.iter().map(|&word| u64::from_le_bytes(word)));
        }
        Form::Constant => out.resize(start + count, reader.signed()? as u64),
        Form::Packed => packed::append(reader, count, depth, out)?,
        Form::Rice => rice::append::<false>(reader, count, depth, out)?,
        Form::Delta => delta(reader, count, depth, out)?,
        Form::Scaled => {
            let (offset, divisor) = (reader.signed()? as u64, reader.unsigned::<u64>()?);
            append(reader, count, depth + 1, out)?;
            out[start..].iter_mut().for_each(|word| *word = word.wrapping_mul(divisor).wrapping_add(offset));
        }
        Form::Sparse => {
            out.resize(start + count, reader.signed()? as u64);
            let others = reader.unsigned().filter(|&others| others <= count)?;
            let mut rest = &mut out[start..];
            for (gap, other) in words(reader, others, depth + 1)?.into_iter().zip(words(reader, others, depth + 1)?) {
                let slot;
                (slot, rest) = rest.get_mut(gap as usize..)?.split_first_mut()?;
                *slot = other;
            }
        }
        Form::Dictionary => {
            let len = reader.unsigned().filter(|&len| len <= count)?;
            let distinct = words(reader, len, depth + 1)?;
            append(reader, count, depth + 1, out)?;
            for word in &mut out[start..] {
                *word = *distinct.get(*word as usize)?;
            }
        }
        Form::Decimal => floats::append(reader, count, depth, out)?,
    }
    Some(())
}

/// Some of the words, for the forms that can give them without making the others.
pub(super) fn pick(reader: &mut Reader, count: usize, rows: &[u32]) -> Option<Vec<u64>> {
    let first = (reader.byte()? == Form::Delta as u8).then(|| reader.signed())?? as u64;
    match Form::from_byte(reader.byte()?)? {
        Form::Constant => {
            let step = reader.signed()? as u64;
            Some(rows.iter().map(|&row| first.wrapping_add(step.wrapping_mul(row.into()))).collect())
        }
        Form::Rice => rice::pick_sums(reader, first, count.checked_sub(1)?, rows),
        _ => None,
    }
}

/// The two commonest kinds of difference are summed as they are read.
fn delta(reader: &mut Reader, count: usize, depth: u32, out: &mut Vec<u64>) -> Option<()> {
    let (first, deltas, start) = (reader.signed()? as u64, count.checked_sub(1)?, out.len());
    out.push(first);
    match Form::from_byte(*reader.0.first()?)? {
        Form::Constant => {
            let (_, step, mut word) = (reader.byte(), reader.signed()? as u64, first);
            out.extend((0..deltas).map(move |_| {
                word = word.wrapping_add(step);
                word
            }));
        }
        Form::Rice => {
            reader.byte();
            rice::append::<true>(reader, deltas, depth + 1, out)?;
        }
        _ => {
            append(reader, deltas, depth + 1, out)?;
            accumulate(&mut out[start..]);
        }
    }
    Some(())
}

/// Replaces each word by the sum up to it.
pub(super) fn accumulate(words: &mut [u64]) {
    let mut sum = 0u64;
    for word in words {
        sum = sum.wrapping_add(*word);
        *word = sum;
    }
}
