//! String functions and the pattern operators. Positions count characters from 1.

use memchr::memmem;
use tidemill_core::{Column, DataType, Result, Value, bail};

use super::Param::{Any, Bytes, Integer, Text};
use super::Returns::{Computed, Same, Type};
use super::{BIGINT, BOOL, Call, Scalar, bind, kernel, rewrite};
use crate::expr::operand::Operands;
use crate::expr::pattern::{self, Like};
use crate::expr::text::{BYTES_MAX, char_count, char_offset};
use crate::expr::{Binder, Expr};

pub(in crate::expr) const LIKE: &str = "LIKE";
pub(in crate::expr) const MATCH: &str = "MATCH";

pub(super) const FUNCTIONS: &[Scalar] = &[
    kernel(LIKE, &[Bytes, Text], BOOL, |call| {
        let mut pattern = call.prepared(1, Like::new)?;
        call.try_map(|row| Ok(Some(pattern.get(row)?.matches(call[0].bytes(row)))))
    }),
    kernel(MATCH, &[Bytes, Text], BOOL, |call| {
        let mut pattern = call.prepared(1, pattern::regex)?;
        call.try_map(|row| Ok(Some(pattern.get(row)?.is_match(call[0].bytes(row)))))
    }),
    kernel("length", &[Bytes], BIGINT, |call| match call[0].data_type {
        DataType::NChar(_) => measure(call, |text| 4 * char_count(text)),
        _ => measure(call, <[u8]>::len),
    }),
    kernel("char_length", &[Text], BIGINT, |call| measure(call, char_count)),
    kernel("ascii", &[Text], Type(DataType::UTinyInt), |call| {
        call.map(|row| Some(call[0].bytes(row).first().map_or(0, |&byte| u64::from(byte))))
    }),
    kernel("lower", &[Text], Same, |call| {
        call.write(|row, out| out.extend(call[0].bytes(row).iter().map(u8::to_ascii_lowercase)))
    }),
    kernel("upper", &[Text], Same, |call| {
        call.write(|row, out| out.extend(call[0].bytes(row).iter().map(u8::to_ascii_uppercase)))
    }),
    kernel("concat", &[Bytes; 2], Computed(|args| joined_type(args, 0)), |call| concat(call, false)).repeating(),
    kernel("concat_ws", &[Bytes; 2], Computed(|args| joined_type(args, args.len() - 2)), |call| concat(call, true))
        .repeating(),
    kernel("trim", &[Text; 2], Same, |call| trim(call, true, true)).optional(),
    kernel("ltrim", &[Text; 2], Same, |call| trim(call, true, false)).optional(),
    kernel("rtrim", &[Text; 2], Same, |call| trim(call, false, true)).optional(),
    kernel("substr", &[Text, Integer, Integer], Same, |call| {
        part(call, |text, row| substring(text, call[1].get(row), call.integer_or(2, row, i64::MAX)))
    })
    .optional(),
    kernel("substring_index", &[Text, Text, Integer], Same, |call| {
        part(call, |text, row| before_delimiter(text, call[1].bytes(row), call[2].get(row)))
    }),
    kernel("position", &[Text; 2], BIGINT, |call| {
        call.map(|row| {
            let (wanted, text) = (call[0].bytes(row), call[1].bytes(row));
            Some(memmem::find(text, wanted).map_or(0, |start| char_count(&text[..start]) as i64 + 1))
        })
    }),
    kernel("replace", &[Text; 3], Computed(|args| grown_type(&args[0], args[2].data_type.width().into())), replace),
    kernel("repeat", &[Text, Integer], Computed(repeated_type), |call| {
        call.try_write(|row, out| {
            let (text, count) = (call[0].bytes(row), call[1].get::<i64>(row).max(0) as usize);
            out.extend(text.iter().cycle().take(check_length(text.len().saturating_mul(count))?));
            Ok(true)
        })
    }),
    rewrite("char", &[Any], characters).repeating(),
    kernel("Char", &[Integer], Computed(|args| DataType::VarChar(capped(4 * args.len() as u64))), |call| {
        Operands { all: &[], rows: call.rows }.try_write(|row, out| {
            for code in call.iter().filter(|arg| arg.is_valid(row)).map(|arg| arg.get::<i64>(row) as u32) {
                out.extend_from_slice(&code.to_be_bytes()[(code.leading_zeros() as usize / 8).min(3)..]);
            }
            check_length(out.len()).map(|_| true)
        })
    })
    .repeating(),
    kernel("find_in_set", &[Text; 3], BIGINT, |call| find_in_set(call, |row, item| Ok(call[0].bytes(row) == item)))
        .optional(),
    kernel("like_in_set", &[Text; 3], BIGINT, |call| {
        let mut pattern = call.prepared(0, Like::new)?;
        find_in_set(call, |row, item| Ok(pattern.get(row)?.matches(item)))
    })
    .optional(),
    kernel("regexp_in_set", &[Text; 3], BIGINT, |call| {
        let mut pattern = call.prepared(0, pattern::regex)?;
        find_in_set(call, |row, item| Ok(pattern.get(row)?.is_match(item)))
    })
    .optional(),
    kernel("regexp_extract", &[Text, Text, Integer], Same, |call| {
        let mut pattern = call.prepared(1, pattern::regex)?;
        call.try_write(|row, out| {
            let groups = pattern.get(row)?.captures(call[0].bytes(row));
            let group = groups.and_then(|groups| groups.get(call.integer_or(2, row, 1).try_into().ok()?));
            Ok(group.map(|group| out.extend_from_slice(group.as_bytes())).is_some())
        })
    })
    .optional(),
];

pub(super) fn check_length(bytes: usize) -> Result<usize> {
    if bytes > BYTES_MAX {
        bail!(VALUE_TOO_LONG, "a function would build a string of more than {BYTES_MAX} bytes; shorten its input");
    }
    Ok(bytes)
}

fn capped(length: u64) -> u32 {
    length.min(BYTES_MAX as u64) as u32
}

/// Holds all the arguments, and the first that many more times.
fn joined_type(args: &[Expr], repeats: usize) -> DataType {
    let width = |arg: &Expr| u64::from(arg.data_type.width());
    let length = capped(args.iter().map(width).sum::<u64>() + width(&args[0]) * repeats as u64);
    if args.iter().any(|arg| !arg.data_type.is_text()) {
        DataType::VarBinary(length)
    } else if args.iter().any(|arg| matches!(arg.data_type, DataType::NChar(_))) {
        DataType::NChar(length)
    } else {
        DataType::VarChar(length)
    }
}

fn grown_type(text: &Expr, factor: u64) -> DataType {
    text.data_type.with_length(capped(u64::from(text.data_type.width()).saturating_mul(factor.max(1))))
}

fn repeated_type(args: &[Expr]) -> DataType {
    grown_type(
        &args[0],
        if let Some(&Value::Int(count)) = args[1].as_constant() { count.max(0) as u64 } else { u64::MAX },
    )
}

fn measure(call: &Call, length: impl Fn(&[u8]) -> usize) -> Result<Column> {
    call.map(|row| Some(length(call[0].bytes(row)) as i64))
}

/// A stretch of each row's first argument.
fn part<'a>(call: &'a Call, choose: impl Fn(&'a [u8], usize) -> &'a [u8]) -> Result<Column> {
    call.write(|row, out| out.extend_from_slice(choose(call[0].bytes(row), row)))
}

fn concat(call: &Call, has_separator: bool) -> Result<Column> {
    call.try_write(|row, out| {
        for (position, arg) in call.iter().skip(usize::from(has_separator)).enumerate() {
            if has_separator && position > 0 {
                out.extend_from_slice(call[0].bytes(row));
            }
            out.extend_from_slice(arg.bytes(row));
            check_length(out.len())?;
        }
        Ok(true)
    })
}

fn trim(call: &Call, start: bool, end: bool) -> Result<Column> {
    part(call, |mut text, row| {
        let unwanted = call.all.get(1).map_or(&b" "[..], |arg| arg.bytes(row));
        while let Some(rest) = text.strip_prefix(unwanted).filter(|_| start && !unwanted.is_empty()) {
            text = rest;
        }
        while let Some(rest) = text.strip_suffix(unwanted).filter(|_| end && !unwanted.is_empty()) {
            text = rest;
        }
        text
    })
}

fn substring(text: &[u8], position: i64, length: i64) -> &[u8] {
    let skipped = match position {
        1.. => Some(position as usize - 1),
        0 => None,
        _ => char_count(text).checked_sub(position.unsigned_abs() as usize),
    };
    let rest = skipped.map_or(&[][..], |chars| &text[char_offset(text, chars)..]);
    &rest[..char_offset(rest, length.max(0) as usize)]
}

/// What precedes the `count`th delimiter, or for a negative count what follows that one from the end.
fn before_delimiter<'a>(text: &'a [u8], delimiter: &[u8], count: i64) -> &'a [u8] {
    let Some(skipped) = (count.unsigned_abs() as usize).checked_sub(1).filter(|_| !delimiter.is_empty()) else {
        return &[];
    };
    if count > 0 {
        memmem::find_iter(text, delimiter).nth(skipped).map_or(text, |start| &text[..start])
    } else {
        memmem::rfind_iter(text, delimiter).nth(skipped).map_or(text, |start| &text[start + delimiter.len()..])
    }
}

/// The stretches between separators. An empty separator separates nothing.
fn split<'a>(text: &'a [u8], separator: &'a [u8]) -> impl Iterator<Item = &'a [u8]> {
    let mut rest = Some(text);
    std::iter::from_fn(move || {
        let text = rest.take()?;
        let Some(end) = memmem::find(text, separator).filter(|_| !separator.is_empty()) else { return Some(text) };
        rest = Some(&text[end + separator.len()..]);
        Some(&text[..end])
    })
}

fn replace(call: &Call) -> Result<Column> {
    call.try_write(|row, out| {
        for (position, kept) in split(call[0].bytes(row), call[1].bytes(row)).enumerate() {
            if position > 0 {
                out.extend_from_slice(call[2].bytes(row));
            }
            out.extend_from_slice(kept);
            check_length(out.len())?;
        }
        Ok(true)
    })
}

/// CHAR takes text as its leading integer and rounds a fraction.
fn characters(binder: &Binder, args: Vec<Expr>) -> Result<Expr> {
    let code = |arg: Expr| match arg.data_type {
        DataType::Float | DataType::Double => bind(binder, "round", vec![arg]),
        _ => binder.cast(arg, DataType::BigInt),
    };
    bind(binder, "Char", args.into_iter().map(code).collect::<Result<_>>()?)
}

fn find_in_set(call: &Call, mut is_wanted: impl FnMut(usize, &[u8]) -> Result<bool>) -> Result<Column> {
    call.try_map(|row| {
        let separator = call.all.get(2).map_or(&b","[..], |arg| arg.bytes(row));
        for (position, item) in (1..).zip(split(call[1].bytes(row), separator)) {
            if is_wanted(row, item)? {
                return Ok(Some(position));
            }
        }
        Ok(Some(0_i64))
    })
}
