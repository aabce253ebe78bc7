//! Line protocol. Any text is read to its end, and the quick readers give what the plain one gives, or nothing.

use tidemill_net::line::{Cursor, KeyPattern, Line, Template, check_encoding};

use super::{Target, seeds};

pub const LINE: Target = Target { seeds, check };

/// Each line twice, so that a template is learned and used.
pub(super) fn seeds() -> Vec<Vec<u8>> {
    let mut lines = seeds::literals(&["net/src/line/tests.rs", "tools/tests/lines/refusals.rs"]);
    lines.extend(seeds::script_parts().iter().flat_map(|part| seeds::steps(part, &['<'])).map(Vec::from));
    lines.iter().map(|line| [line, &b"\n"[..]].concat().repeat(2)).collect()
}

fn check(input: &[u8]) {
    check_encoding(input).ok();
    read(input);
    // The quick readers stand back near the end of the text.
    read(&[input, &[b'\n'; 80]].concat());
}

fn read(text: &[u8]) {
    let (mut cursor, mut model) = (Cursor::new(text), None::<(Template, Line)>);
    while let (_, rest @ [_, ..]) = (cursor.skip_filler(), cursor.rest()) {
        let parsed = Line::parse(rest);
        let mut fields = Cursor::new(rest);
        if fields.series().is_ok() {
            if let Some((template, earlier)) = &model {
                compare_template(template, earlier, fields, rest);
                compare_key(&earlier.fields[0].0, fields);
            }
            model = parsed.clone().ok().and_then(|line| Some((Template::learn(fields)?, line))).or(model);
        }
        let len = parsed.map_or_else(|bad| bad.len, |line| line.len);
        assert!(len > 0, "a line takes no text");
        cursor = Cursor::new(&rest[len..]);
    }
}

fn compare_template(template: &Template, earlier: &Line, fields: Cursor, text: &[u8]) {
    let mut words = Vec::new();
    let Some(mut cursor) = template.read(fields, &mut words) else { return };
    let Ok(timestamp) = cursor.end() else { return };
    // The series is not the template's concern.
    let text = [b"m ", &text[text.len() - fields.rest().len()..]].concat();
    let line = Line::parse(&text).expect("a template read fields that are bad");
    let mut expected = earlier.fields.clone();
    expected.iter_mut().zip(words).for_each(|((_, value), word)| value.word = word);
    assert_eq!((&line.fields, line.timestamp, &text[line.len..]), (&expected, timestamp, cursor.rest()));
}

fn compare_key(key: &str, fields: Cursor) {
    let (mut quick, mut plain) = (fields, fields);
    if quick.skip_key(&KeyPattern::new(key)) {
        assert_eq!((plain.key().as_deref(), plain.rest()), (Ok(key), quick.rest()));
    }
}
