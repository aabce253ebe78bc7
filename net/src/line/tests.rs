use tidemill_core::testing::{Rng, seeded_rng};

use super::*;

fn value_of(text: &str) -> Result<(Kind, u64, Vec<u8>), Fault> {
    let text = format!("m v={text} 1\n");
    let line = Line::parse(text.as_bytes()).map_err(|bad| bad.fault)?;
    Ok((line.fields[0].1.kind, line.fields[0].1.word, line.strings))
}

#[test]
fn a_spelling_gives_the_type_and_value() {
    let words = [
        ("1", Kind::F64, 1f64.to_bits()),
        ("-0", Kind::F64, (-0f64).to_bits()),
        ("1.", Kind::F64, 1f64.to_bits()),
        ("-.5", Kind::F64, (-0.5f64).to_bits()),
        ("+1.E+3F64", Kind::F64, 1000f64.to_bits()),
        ("0.1f32", Kind::F32, f64::from(0.1f32).to_bits()),
        ("007i", Kind::I64, 7),
        ("-9223372036854775808i", Kind::I64, i64::MIN as u64),
        ("-128I8", Kind::I8, -128i64 as u64),
        ("32767i16", Kind::I16, 32767),
        ("-7i32", Kind::I32, -7i64 as u64),
        ("18446744073709551615u", Kind::U64, u64::MAX),
        ("255u8", Kind::U8, 255),
        ("65535u16", Kind::U16, 65535),
        ("1u32", Kind::U32, 1),
        ("-5t", Kind::Timestamp, -5000i64 as u64),
        ("tRuE", Kind::Bool, 1),
        ("F", Kind::Bool, 0),
    ];
    for (text, kind, word) in words {
        assert_eq!(value_of(text), Ok((kind, word, Vec::new())), "{text}");
        assert_eq!(Kind::of(kind.data_type()), Some(kind));
    }
    let strings: [(&str, Kind, &[u8]); 5] = [
        (r#""""#, Kind::VarChar, b""),
        ("\"a \\\"b\\\", \\\\ \\n=\n\"", Kind::VarChar, b"a \"b\", \\ \\n=\n"),
        (r#"l"潮""#, Kind::NChar, "潮".as_bytes()),
        (r#"B"\x01fF""#, Kind::VarBinary, &[1, 255]),
        (r#"B"text""#, Kind::VarBinary, b"text"),
    ];
    for (text, kind, bytes) in strings {
        assert_eq!(value_of(text), Ok((kind, bytes.len() as u64, bytes.to_vec())), "{text}");
    }
}

#[test]
fn a_bad_line_names_its_cause_and_spares_the_next() {
    let cases: [(&[u8], &str); 22] = [
        (b",t=1 v=1", "measurement is missing"),
        (b"m,t= v=1", "at `t= v=1`: a tag needs"),
        (b"m, v=1", "a tag needs"),
        (b"m,t=1", "no space and fields"),
        (b"m 12", "at `12`: expected field=value"),
        (b"m v=1,", "at the line's end: expected field=value"),
        (b"m =1", "no key"),
        (b"m v=on", "double quotes"),
        (b"m v=1x", "no number"),
        (b"m v=NaN", "NaN"),
        (b"m v=1.5i", "only digits"),
        (b"m v=128i8", "TINYINT"),
        (b"m v=9223372036854775808i", "BIGINT"),
        (b"m v=-1u", "BIGINT UNSIGNED"),
        (b"m v=1e999", "DOUBLE"),
        (b"m v=\"open 1", "closing quote"),
        (b"m v=B\"\\x1\n2\" 1", "hexadecimal"),
        (b"m v=G\"here\"", "well-known text"),
        (b"m v=1 1.5", "timestamp"),
        (b"m v=1 1\rm v=2 2", "carriage return"),
        (b"m,t=caf\xe9 v=1", "not UTF-8"),
        (b"m v=\x1b[2J", "`v=\\u{1b}[2J`"),
    ];
    for (line, cause) in cases {
        let bad = Line::parse(&[line, b"\nm v=\"next\"\n"].concat()).unwrap_err();
        assert!(bad.error.message.contains(cause), "{}", bad.error);
        assert_eq!(bad.len, line.len() + 1, "{}", bad.error);
    }
}

#[test]
fn filler_and_loose_spacing_are_passed_over() {
    let mut cursor = Cursor::new("\u{feff}# note\r\n\r\n \tdisk.io,a=b=c  v=1i   -5 \r\nm v=1\r\n".as_bytes());
    assert_eq!(cursor.skip_filler(), 2);
    let line = Line::parse(cursor.rest()).unwrap();
    assert_eq!(line.series, SeriesKey { supertable: "disk_io".into(), tags: vec![("a".into(), "b=c".into())] });
    assert_eq!(line.timestamp, Some(-5));
    assert_eq!(Line::parse(&cursor.rest()[line.len..]).unwrap().timestamp, None);
}

#[test]
fn other_encodings_are_named() {
    let utf16 = |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    for text in ["\u{feff}m v=1", "m v=1"] {
        for order in [u16::to_le_bytes, u16::to_be_bytes] {
            assert!(check_encoding(&utf16(text, order)).unwrap_err().message.contains("UTF-16"));
        }
        assert_eq!(check_encoding(text.as_bytes()), Ok(()));
    }
    assert!(check_encoding(&[0x1f, 0x8b, 8, 0]).unwrap_err().message.contains("gzip"));
}

#[test]
fn numbers_agree_with_the_standard_library() {
    let mut rng = seeded_rng();
    for _ in 0..20_000 {
        let mut digits = |most: usize| (0..rng.usize(1..=most)).map(|_| rng.digit(10)).collect::<String>();
        let (whole, short, fraction) = (digits(21), digits(8), digits(18));
        let sign = if rng.bool() { "-" } else { "" };
        for text in [format!("{sign}{whole}"), format!("{sign}{short}.{fraction}")] {
            assert_eq!(value_of(&text).unwrap().1, text.parse::<f64>().unwrap().to_bits(), "{text}");
        }
        let integer = format!("{sign}{whole}").parse::<i64>().ok();
        assert_eq!(value_of(&format!("{sign}{whole}i")).ok().map(|found| found.1 as i64), integer);
        assert_eq!(Cursor::new(format!(" {sign}{whole}\n").as_bytes()).end().ok().flatten(), integer);
    }
}

/// It neither starts nor ends with a character that would make it ambiguous.
fn name(rng: &mut Rng) -> String {
    let middle = (0..rng.usize(0..40)).map(|_| rng.choice(['a', 'B', '潮', ',', ' ', '=', '\\', '"', '#']).unwrap());
    format!("x{}y", middle.collect::<String>())
}

fn escaped(text: &str, specials: &str) -> String {
    text.chars().flat_map(|found| specials.contains(found).then_some('\\').into_iter().chain([found])).collect()
}

#[test]
fn escaped_lines_round_trip() {
    let mut rng = seeded_rng();
    for _ in 0..2000 {
        let [measurement, tag, tag_value, key, string] = std::array::from_fn(|_| name(&mut rng));
        let (string, timestamp) = (string.replace('#', "\n"), rng.i64(..));
        let [raw_tag, raw_value, raw_key] = [&tag, &tag_value, &key].map(|text| escaped(text, ", ="));
        let fields = format!("{raw_key}=\"{}\" {timestamp}\n", escaped(&string, "\"\\"));
        let text = format!("{},{raw_tag}={raw_value} {fields}", escaped(&measurement, ", "));
        let expected = Line {
            series: SeriesKey { supertable: measurement.into(), tags: vec![(tag.into(), tag_value.into())] },
            fields: vec![(key.as_str().into(), FieldValue { kind: Kind::VarChar, word: string.len() as u64 })],
            strings: string.into(),
            timestamp: Some(timestamp),
            len: text.len(),
        };
        assert_eq!(Line::parse(text.as_bytes()), Ok(expected));
        assert!(Cursor::new(fields.as_bytes()).skip_key(&KeyPattern::new(&key)));
        let other = format!("{}z", &key[..key.len() - 1]);
        assert!(!Cursor::new(fields.as_bytes()).skip_key(&KeyPattern::new(&other)));
    }
}

#[test]
fn arbitrary_bytes_never_panic_or_stall() {
    let pieces =
        ["m", " ", "v=", "m v=", ",", "=", "\"", "\\", "\n", "\r", "1", "99999999", ".", "-", "e", "i", "B\"\\x"];
    let (mut rng, mut parsed) = (seeded_rng(), 0);
    for _ in 0..30_000 {
        let mut text = Vec::new();
        for _ in 0..rng.usize(0..12) {
            text.extend(rng.choice(pieces).unwrap().bytes());
            text.extend((rng.u8(..16) == 0).then(|| rng.u8(..)));
        }
        let mut cursor = Cursor::new(&text);
        while let (_, rest @ [_, ..]) = (cursor.skip_filler(), cursor.rest()) {
            let len = Line::parse(rest).inspect(|_| parsed += 1).map_or_else(|bad| bad.len, |line| line.len);
            assert!(len > 0);
            cursor = Cursor::new(&rest[len..]);
        }
    }
    assert!(parsed > 0);
}

#[test]
fn a_template_reads_what_a_cursor_would_or_nothing() {
    let numbers = ["0", "7", "42", "127", "200", "999", "1000", "70000", "12345678", "9223372036854775808", "-0", "-3"];
    let others =
        ["-128", "-129", "1.5", "-2.25", "1e3", "2.E-2", ".5", "+1", "0.123456789", "1e99", "t", "FALSE", "nan", ""];
    let suffixes = ["", "", "i", "i", "u", "i8", "U8", "i16", "i64", "f32", "f64"];
    let (mut rng, mut read) = (seeded_rng(), 0);
    for _ in 0..3000 {
        let field = |rng: &mut Rng| (escaped(&name(rng), ", ="), rng.choice(suffixes).unwrap());
        let fields: Vec<(String, &str)> = (0..rng.usize(1..4)).map(|_| field(&mut rng)).collect();
        let line = |rng: &mut Rng| {
            let spell = |(key, suffix): &(String, &str)| {
                let value = if rng.u8(..4) > 0 { rng.choice(numbers) } else { rng.choice(others) };
                format!("{key}={}{suffix}", value.unwrap())
            };
            format!("m {} 5\n{:80}", fields.iter().map(spell).collect::<Vec<_>>().join(","), "").into_bytes()
        };
        let first = line(&mut rng);
        let Some(template) = Template::learn(Cursor::new(&first[2..])) else { continue };
        let model = Line::parse(&first).unwrap();
        assert!(template.read(Cursor::new(&first[2..]), &mut Vec::new()).is_some() || first.contains(&b'+'));
        for _ in 0..20 {
            let (mut text, mut words) = (line(&mut rng), Vec::new());
            let at = rng.usize(2..2 * text.len());
            text.get_mut(at).into_iter().for_each(|byte| *byte = *rng.choice(b"01.,= eitf\\").unwrap());
            let Some(mut cursor) = template.read(Cursor::new(&text[2..]), &mut words) else { continue };
            let Ok(timestamp) = cursor.end() else { continue };
            let found = Line::parse(&text).unwrap();
            let expected =
                model.fields.iter().zip(words).map(|((key, value), word)| (key.clone(), FieldValue { word, ..*value }));
            assert_eq!((found.fields, found.timestamp), (expected.collect(), timestamp));
            read += 1;
        }
    }
    assert!(read > 5000, "{read}");
}
