use tidemill_core::testing::seeded_rng;

use super::*;
use crate::line::{FieldValue, Kind};

const TELNET: &str = "\u{feff}put sys.cpu 1767225600 1.5 host=a  dc=b\r\n\n# note\nversion\nm 0 L\"a b\" k=v=w\nbad\nm 1767225600123 7i8 k=v";
const JSON: &str = r#"[{"metric":"a.b","timestamp":1767225600,"value":0.1,"tags":{"z":"}\"","n":2.0,"b":true}}, {"metric":},
    {"tags":{"k":{"value":3,"type":"i8"}},"value":"x\n","timestamp":{"value":5,"type":"us"},"metric":"m"}]"#;

fn shown((number, record): Numbered) -> String {
    let typed = |value: FieldValue, text: &str| match value.kind {
        Kind::F32 | Kind::F64 => format!("{:?} {}", value.kind, f64::from_bits(value.word)),
        kind if kind.is_string() => format!("{kind:?} {text}"),
        kind => format!("{kind:?} {}", value.word as i64),
    };
    match record {
        Ok(Record::Point(Point { series, nanos, value, string })) => {
            let mut packed = Vec::new();
            series.pack(&mut packed);
            assert_eq!(Series::unpack(&packed).as_ref(), Some(&series));
            let tags: String =
                series.tags.iter().map(|tag| format!(", {}={}", tag.key, typed(tag.value, &tag.text))).collect();
            format!(
                "{number}: {} {nanos:?} {}{tags}",
                series.supertable,
                typed(value, &String::from_utf8_lossy(&string))
            )
        }
        Ok(Record::Version) => format!("{number}: version"),
        Err(error) => format!("{number}: {error}"),
    }
}

fn decode(syntax: Syntax, mut text: &[u8], mut piece_bytes: impl FnMut() -> usize) -> Vec<String> {
    let (mut decoder, mut records) = (Decoder::new(syntax), Vec::new());
    loop {
        let piece = text.split_off(..piece_bytes().min(text.len())).unwrap();
        records.extend(decoder.decode(piece, text.is_empty()).unwrap().into_iter().map(shown));
        if text.is_empty() {
            return records;
        }
    }
}

fn whole(syntax: Syntax, text: impl AsRef<[u8]>) -> Vec<String> {
    decode(syntax, text.as_ref(), || usize::MAX)
}

#[test]
fn telnet_lines_are_read_and_numbered() {
    let expected = [
        "1: sys_cpu Some(1767225600000000000) F64 1.5, host=NChar a, dc=NChar b",
        "4: version",
        "5: m None NChar a b, k=NChar v=w",
        "6: `bad` ends before its value; a line is `[put ]metric timestamp value key=value [key=value...]`",
        "7: m Some(1767225600123000000) I8 7, k=NChar v",
    ];
    assert_eq!(whole(Syntax::Telnet, TELNET), expected);
    assert_eq!(
        whole(Syntax::Telnet, "put 1767225600.25 t k=v"),
        ["1: put Some(1767225600250000000) Bool 1, k=NChar v"]
    );
}

#[test]
fn json_points_keep_their_types_and_a_bad_one_costs_no_other() {
    let records = whole(Syntax::Json, JSON);
    assert_eq!(records[0], "1: a_b Some(1767225600000000000) F64 0.1, z=VarChar }\", n=F64 2, b=Bool 1");
    assert!(records[1].starts_with("2: `{\"metric\":}` is not valid JSON"), "{records:?}");
    assert_eq!(records[2..], ["3: m Some(5000) VarChar x\n, k=I8 3"]);
    assert!(whole(Syntax::Json, "\u{feff} [ ]\r\n").is_empty());
}

#[test]
fn a_double_is_rounded_once() {
    let mut rng = seeded_rng();
    for _ in 0..1000 {
        let number = f64::from_bits(rng.u64(..0x7ff << 52));
        let text = format!(r#"{{"metric":"m","timestamp":0,"value":{number:e},"tags":{{"k":"v"}}}}"#);
        assert_eq!(whole(Syntax::Json, text), [format!("1: m None F64 {number}, k=VarChar v")]);
    }
}

#[test]
fn refusals_name_their_cause() {
    let telnet: [(&[u8], &str); 9] = [
        (b"m 176722560 1 k=v", "10 digits for seconds"),
        (b"m 0 1", "no tag"),
        (b"m 0 1 k=", "needs a key and a value"),
        (b"m 0 1 k", "`k` is no tag"),
        (b"m 0 1,5 k=v", "a dot before its decimals"),
        (b"m 0 NaN k=v", "NaN"),
        (b"m 0 300i8 k=v", "does not fit TINYINT"),
        (b"m 0 1 k=\xe9", "not UTF-8"),
        (b"# a\rm 0 1 k=v", "carriage return"),
    ];
    let point = |value: &str| format!(r#"{{"metric":"m","timestamp":0,"tags":{{"k":"v"}},"value":{value}}}"#);
    let json = [
        (point("null"), "no number, boolean or string"),
        (point("1e999"), "is no DOUBLE"),
        (point(r#"{"value":1.5,"type":"int"}"#), "is no INT"),
        (point(r#"{"value":1,"type":"long"}"#), "give one of bool, i8"),
        (point(r#"1,"value":2"#), "`value` is given twice"),
        (point(r#"1,"unit":2"#), "`unit` is unknown"),
        (r#"{"metric":"m"}"#.into(), "`timestamp` is missing"),
        (r#"{"metric":"m}"#.into(), "ends inside"),
        ("[".into(), "ends inside its array"),
        ("m 0 1 k=v".into(), "is no object"),
    ];
    let json = json.iter().map(|(text, cause)| (Syntax::Json, text.as_bytes(), *cause));
    for (syntax, text, cause) in telnet.into_iter().map(|(text, cause)| (Syntax::Telnet, text, cause)).chain(json) {
        let records = whole(syntax, text);
        assert!(records.len() == 1 && records[0].contains(cause), "{cause}: {records:?}");
    }
    let utf16 = Decoder::new(Syntax::Json).decode(b"\xff\xfe[\0", false).unwrap_err();
    assert!(utf16.message.contains("UTF-16"));
}

#[test]
fn a_record_that_is_too_long_is_not_held() {
    let mut decoder = Decoder::new(Syntax::Telnet);
    for _ in 0..100 {
        assert!(decoder.decode(&[b'x'; 100_000], false).unwrap().is_empty());
    }
    assert!(decoder.size_bytes() < 3 * RECORD_BYTES_MAX);
    let records: Vec<_> = decoder.decode(b"\nm 0 1 k=v", true).unwrap().into_iter().map(shown).collect();
    assert_eq!(records, ["1: the point has more than 1048576 bytes; shorten it", "2: m None F64 1, k=NChar v"]);
}

#[test]
fn mangled_input_reads_the_same_however_it_is_cut() {
    let mut rng = seeded_rng();
    for (syntax, text) in [(Syntax::Telnet, TELNET), (Syntax::Json, JSON)].repeat(500) {
        let mut text = text.as_bytes().to_vec();
        for _ in 0..rng.usize(..3) {
            let at = rng.usize(SIGNATURE_BYTES..text.len());
            text[at] = rng.choice(*b"{}[]\",\\ \n=0.\xff").unwrap();
        }
        assert_eq!(decode(syntax, &text, || rng.usize(..9)), whole(syntax, &text));
    }
}

#[test]
fn telnet_is_told_from_line_protocol() {
    assert!(starts_telnet(b"put sys.cpu 1767225600 1 host=a\n") && starts_telnet(b"version\r\n"));
    for line in ["put v=1 1", "put,k=v v=1", "put a\\ b=1 1", "version v=1", "m v=1", ""] {
        assert!(!starts_telnet(line.as_bytes()), "{line}");
    }
}
