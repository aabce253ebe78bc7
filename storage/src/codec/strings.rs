//! Strings: their lengths and their bytes, or those of the distinct ones and a number for each row.

use tidemill_core::ByteStrings;
use tidemill_core::varint::{self, Reader};

use super::choose::WordWriter;
use super::transforms::number_distinct;
use super::{bytes, decode};

/// In place of the size of the dictionary.
const NO_DICTIONARY: u64 = 0;

impl WordWriter<'_> {
    pub fn strings(&mut self, strings: &ByteStrings, out: &mut Vec<u8>) {
        match self.effort.encodes_text.then(|| number_distinct(strings.iter(), strings.len() / 2)).flatten() {
            Some((distinct, numbers)) if !distinct.is_empty() => {
                varint::put(out, distinct.len() as u64);
                self.joined(&distinct.into_iter().collect(), out);
                self.sequence(&numbers, 1, out);
            }
            _ => {
                varint::put(out, NO_DICTIONARY);
                self.joined(strings, out);
            }
        }
    }

    fn joined(&mut self, strings: &ByteStrings, out: &mut Vec<u8>) {
        let lengths: Vec<u64> = strings.iter().map(|string| string.len() as u64).collect();
        self.sequence(&lengths, 1, out);
        self.scratch.compressors.write(strings.joined(), self.effort, out);
    }
}

pub(super) fn decode(reader: &mut Reader, count: usize) -> Option<ByteStrings> {
    match reader.unsigned().filter(|&len| len <= count as u64)? {
        NO_DICTIONARY => joined(reader, count),
        len => {
            let distinct = joined(reader, len as usize)?;
            let string = |number: u64| (number < len).then(|| distinct.get(number as usize));
            decode::words(reader, count, 0)?.into_iter().map(string).collect()
        }
    }
}

fn joined(reader: &mut Reader, count: usize) -> Option<ByteStrings> {
    let lengths = decode::words(reader, count, 0)?;
    let bytes = bytes::read(reader, lengths.iter().try_fold(0usize, |sum, &len| sum.checked_add(len as usize))?)?;
    let mut rest = &*bytes;
    lengths.into_iter().map(|len| rest.split_off(..len as usize)).collect()
}
