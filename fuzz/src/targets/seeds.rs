//! Inputs taken from the project's own tests, so that no corpus needs to be kept.

use std::fs;
use std::path::{Path, PathBuf};

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub fn text_of(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap_or_else(|fault| panic!("{path}: {fault}"))
}

/// The conformance scripts, cut where they start afresh. Each part begins with its database's options.
pub fn script_parts() -> Vec<String> {
    let entries = fs::read_dir(in_repository("tools/tests/conformance/scripts")).unwrap();
    let mut paths: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "sql"));
    paths.sort();
    let parts = |path| fs::read_to_string(path).unwrap().split("\n@").skip(1).map(str::to_owned).collect::<Vec<_>>();
    paths.iter().flat_map(parts).collect()
}

/// The steps of a script that start with one of these marks.
pub fn steps<'a>(script: &'a str, marks: &'a [char]) -> impl Iterator<Item = &'a str> {
    script.lines().filter_map(move |line| Some(line.strip_prefix(marks)?.trim()))
}

/// What the string literals in these Rust files stand for, or nearly: a seed need not be exact.
pub fn literals(paths: &[&str]) -> Vec<Vec<u8>> {
    let mut found = Vec::new();
    for source in paths.iter().map(|path| text_of(path).replace("'\"'", "")) {
        let mut rest = source.as_str();
        while let Some((before, after)) = rest.split_once('"') {
            let literal;
            (literal, rest) = match after.split_once("\"#") {
                Some((raw, rest)) if before.ends_with("r#") => (raw.into(), rest),
                _ => unescape(after),
            };
            found.push(literal);
        }
    }
    found
}

/// A literal's bytes, and what follows its closing quote.
fn unescape(text: &str) -> (Vec<u8>, &str) {
    let (mut bytes, mut rest) = (Vec::new(), text.as_bytes());
    loop {
        let (byte, len) = match *rest {
            [] => return (bytes, ""),
            [b'"', ..] => return (bytes, &text[text.len() - rest.len() + 1..]),
            [b'\\', b'\n', ..] => (None, rest.len() - rest[1..].trim_ascii_start().len()),
            [b'\\', b'x', high, low, ..] => (from_hex(&[high, low]).pop(), 4),
            [b'\\', b'n', ..] => (Some(b'\n'), 2),
            [b'\\', b'r', ..] => (Some(b'\r'), 2),
            [b'\\', b't', ..] => (Some(b'\t'), 2),
            [b'\\', b'0', ..] => (Some(0), 2),
            [b'\\', escaped, ..] => (Some(escaped), 2),
            [plain, ..] => (Some(plain), 1),
        };
        bytes.extend(byte);
        rest = &rest[len..];
    }
}

pub fn from_hex(digits: &[u8]) -> Vec<u8> {
    digits.chunks(2).filter_map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok()).collect()
}
