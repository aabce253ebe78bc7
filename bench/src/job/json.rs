//! JSON as people write it by hand: with comments, with a comma after the last member, and with a key twice.

use std::collections::HashSet;

use serde_json::Value;

use crate::{Failure, warn};

pub fn parse(text: &str) -> Result<Value, Failure> {
    Ok(serde_json::from_slice(&tidy(text.as_bytes())).map_err(|fault| format!("this is not JSON: {fault}"))?)
}

/// Blanks out what JSON forbids, so that an error keeps its line and column.
fn tidy(text: &[u8]) -> Vec<u8> {
    let (mut out, mut at) = (text.to_vec(), 0);
    // The last token that was not blank, and the keys of each open object.
    let (mut last, mut objects) = (0..0, Vec::<HashSet<Vec<u8>>>::new());
    while at < text.len() {
        let rest = &text[at..];
        let through =
            |end: &[u8]| rest.windows(end.len()).skip(end.len()).position(|it| it == end).map(|at| at + 2 * end.len());
        let (length, is_blank) = match rest {
            [b'/', b'/', ..] | [b'#', ..] => (through(b"\n").unwrap_or(rest.len()), true),
            [b'/', b'*', ..] => through(b"*/").map_or((1, false), |length| (length, true)),
            // A no-break space, as text from a web page has.
            [0xC2, 0xA0, ..] => (2, true),
            [b'"', ..] => (string_length(rest), false),
            _ => (1, rest[0].is_ascii_whitespace()),
        };
        let token = at..at + length;
        at = token.end;
        if is_blank {
            out[token].iter_mut().filter(|byte| **byte != b'\n').for_each(|byte| *byte = b' ');
            continue;
        }
        if b"}]".contains(&rest[0]) && text[last.clone()] == *b"," {
            out[last.start] = b' ';
        }
        match rest[0] {
            b'{' => objects.push(HashSet::new()),
            b'}' => drop(objects.pop()),
            b':' if objects.last_mut().is_some_and(|keys| !keys.insert(text[last.clone()].to_ascii_lowercase())) => {
                warn(format!("{:.80} is given twice, and only one has effect", String::from_utf8_lossy(&text[last])));
            }
            _ => {}
        }
        last = token;
    }
    out
}

fn string_length(text: &[u8]) -> usize {
    let mut at = 1;
    while at < text.len() && text[at] != b'"' {
        at += 1 + usize::from(text[at] == b'\\');
    }
    text.len().min(at + 1)
}

#[cfg(test)]
mod tests {
    use serde_json::json;
    use tidemill_core::testing::seeded_rng;

    use super::*;

    #[test]
    fn comments_and_last_commas_go_and_strings_stay() {
        let text = "{ // one\n\"a\": [1, /**/ 2, /* \" */ ], # two\n\"b\": \"//,] \\\" /* */\", }";
        assert_eq!(parse(text).unwrap(), json!({ "a": [1, 2], "b": "//,] \" /* */" }));
        assert!(parse("{\n/* a\nb */\n\"a\" 1}").unwrap_err().to_string().contains("line 4"));
    }

    #[test]
    fn any_text_keeps_its_length() {
        let mut rng = seeded_rng();
        for _ in 0..20_000 {
            let text = Vec::from_iter((0..rng.usize(..12)).map(|_| rng.choice(*b"{}]\"\\/*#,\n\xC2\xA0").unwrap()));
            assert_eq!(tidy(&text).len(), text.len());
        }
    }
}
