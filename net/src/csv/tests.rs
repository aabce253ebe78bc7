use tidemill_core::testing::seeded_rng;
use tidemill_core::{DataType, Field, Result};

use super::{DateOrder, Options, Reader};

/// Each row's time, number and text, whatever their order in the file.
fn read(text: &str, options: Options) -> Result<Vec<String>> {
    let columns = [("ts", DataType::Timestamp), ("heat", DataType::Double), ("site_name", DataType::NChar(9))];
    let columns = columns.map(|(name, data_type)| Field::new(name, data_type));
    let (mut reader, mut rows) =
        (Reader::open(text, &columns, &[Field::new("count", DataType::Int)], options)?, Vec::new());
    while let Some(chunk) = reader.next_chunk()? {
        let cell = |row, wanted: &Field| {
            let value = chunk.columns[reader.fields().iter().position(|field| field == wanted)?].value(row);
            Some(String::from_utf8_lossy(value.as_bytes()?).trim_end().to_owned())
        };
        let row = |row| columns.each_ref().map(|field| cell(row, field).unwrap_or("-".into())).join("|");
        rows.extend((0..chunk.offsets.len()).map(row));
    }
    Ok(rows)
}

#[test]
fn every_form_of_a_file_gives_the_same_rows() {
    let forms = [
        "2024-01-02 15:04:05,1234.5,\"a,b\"\n2024-01-13 00:00:00,,\n",
        "ts,heat,site_name\r\n2024-01-02T15:04:05,1234.5,\"a,b\"\r\n\r\n,,\r\n2024-01-13 00:00:00,NULL,NULL\r\n\u{1A}",
        "Report, by site\n\n Site Name ;TS;Heat;;\na,b;02.01.2024 15:04:05;1.234,5;;\n;13.01.2024 00:00:00;n/a;;",
        "sep=|\nts|heat|site_name\r2024/1/2 15:04:05|1 234.5|a,b\r  \r2024/01/13 00:00:00||\r",
        "Readings\n01/02/2024 3:04:05 PM, \"1,234.5\", \"a,b\" \n01/13/2024 12:00:00 AM, , \n",
        "'2024-01-02 15:04:05',1234.5,'a,b'\n'2024-01-13 00:00:00',NULL,NULL\n",
        "\"Jan 2, 2024 15:04:05\"\t\"1234,5\"\t\"a,b\"\n\"13-Jan-2024 00:00:00\"\t\"\"\t\"\"",
        "ts,heat,site_name\n2024-01-02 15:04:05,1234.5,\"a,b\"\n\u{FEFF}ts,heat,site_name\n2024-01-13 00:00:00,,",
    ];
    for text in forms {
        let rows = read(text, Options::default()).unwrap_or_else(|error| panic!("{text:?}: {error}"));
        assert_eq!(rows, ["2024-01-02 15:04:05|1234.5|a,b", "2024-01-13 00:00:00|-|-"], "{text:?}");
    }
    assert!(read("", Options::default()).unwrap().is_empty() && read("ts\n", Options::default()).unwrap().is_empty());
}

#[test]
fn quotes_keep_text_as_it_is() {
    let rows = read("1,1,\"\"\n2,2,\"NULL\"\n3,3,\" \"\"a\"\"\nb\"\n4,4,'c'\n5,5,NA\n", Options::default());
    assert_eq!(rows.unwrap(), ["1|1|", "2|2|NULL", "3|3| \"a\"\nb", "4|4|'c'", "5|5|NA"]);
}

#[test]
fn what_is_ambiguous_or_damaged_is_refused_with_its_line() {
    let cases = [
        ("ts,heat\n01/02/2024,1\n", "line 2: \"01/02/2024\" in `ts` may start with its day"),
        ("ts;heat\r1;1.234\r", "line 2: \"1.234\" in `heat` may have a decimal mark"),
        ("ts;heat\n1;1,5\n2;1.5\n", "line 3: \"1.5\" in `heat` is not spelled like"),
        ("ts,count\n1,1.5\n", "line 2: \"1.5\" in `count` is not a whole number"),
        ("1.7E+12,1,a\n", "line 1: \"1.7E+12\" in `ts` is not a time"),
        ("ts,heet\n1,1\n", "line 1: the table has no column `heet`; add it"),
        ("ts,heat,HEAT\n", "line 1: the header names `heat` twice"),
        ("time,site,heat\n1,2,3\n", "line 1: this is neither a header"),
        ("1\n2,2,b\n", "line 1: this is neither a header"),
        ("1,1,a\r\n\r\n2,2\r\n", "line 3: the row has 2 of its 3 cells"),
        ("1,1,a\n2,2,b,c\n", "line 2: cell 4 belongs to no column"),
        ("1,1,a\n2,2,\"b\n3,3,c\n", "line 2: a cell's quotes do not pair"),
        ("1,1,a\n,2,b\n", "line 2: `ts` is empty"),
    ];
    for (text, start) in cases {
        let message = read(text, Options::default()).expect_err(text).message;
        assert!(message.starts_with(start), "{text:?}: {message}");
    }
}

#[test]
fn options_settle_what_the_file_leaves_open() {
    let options = Options {
        decimal_mark: Some(','),
        date_order: Some(DateOrder::DayFirst),
        skipped_lines: 1,
        ..Options::default()
    };
    assert_eq!(read("time;a;b\r\n01/02/2024;1.234;x\r\n", options).unwrap(), ["2024-02-01|1234|x"]);
    let options = Options { skips_unknown: true, ..Options::default() };
    assert_eq!(read(",ts,note,heat\n0,1,x,2\n", options).unwrap(), ["1|2|-"]);
}

#[test]
fn any_text_is_read_or_refused_with_its_line() {
    let pieces = [
        "ts", "heat", "1", "2024", "13", "May", " PM", ":", ".", ",", ";", "/", "-", "\"", "'", " ", "\n", "\r", "é",
        "\u{FEFF}",
    ];
    let mut rng = seeded_rng();
    for _ in 0..1000 {
        let tail: String = (0..rng.usize(..24)).map(|_| rng.choice(pieces).unwrap()).collect();
        let text = format!("{}{tail}", rng.choice(["", "ts;heat\n", "heat,ts\n1,"]).unwrap());
        if let Err(error) = read(&text, Options::default()) {
            assert!(error.message.starts_with("line "), "{text:?}: {error}");
        }
    }
}
