//! `POST /rest/upload`.

use serde_json::{Value, json};

use crate::support::{Http, Server};
use crate::{assert_refused, server_with};

const TABLE: &str = "CREATE TABLE t (ts TIMESTAMP, v TINYINT, s NCHAR(4))";

/// Sends the files as `curl -F data=@FILE` does.
fn upload(server: &Server, query: &str, files: &[&[u8]]) -> Value {
    let mut body = Vec::new();
    for (number, file) in files.iter().enumerate() {
        let head = format!("--cut\r\nContent-Disposition: form-data; name=\"data\"; filename=\"{number}.csv\"\r\n\r\n");
        body.extend([head.as_bytes(), file, b"\r\n"].concat());
    }
    body.extend(b"--cut--\r\n");
    let headers = [Http::LOGIN, ("Content-Type", "multipart/form-data; boundary=cut")];
    server.try_send("POST", &format!("/rest/upload?db=d&{query}"), &headers, &body).unwrap().json()
}

#[test]
fn files_of_several_forms_go_into_a_table() {
    let server = server_with(&[TABLE]);
    let utf16: Vec<u8> = "\u{FEFF}S\tTS\r\n温\t3\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect();
    let reply = upload(&server, "table=T", &[b"1,1,\"a,b\"\n2,,\n", &utf16]);
    assert_eq!(reply, json!({ "code": 0, "column_meta": [["affected_rows", "INT", 4]], "data": [[3]], "rows": 1 }));
    let path = "/rest/upload?db=d&table=t&encoding=windows-1252&tz=Europe/Berlin";
    assert_eq!(server.post(path, b"01.01.1970 01:00:00,004;4;caf\xE9").json()["data"], json!([[1]]));
    let wanted = json!([[1, 1, "a,b"], [2, null, null], [3, null, "温"], [4, 4, "café"]]);
    assert_eq!(server.sql("SELECT CAST(ts AS BIGINT), v, s FROM d.t"), wanted);
}

#[test]
fn a_supertables_file_names_its_children() {
    let server = server_with(&[
        "CREATE STABLE s (ts TIMESTAMP, ok BOOL, raw VARBINARY(2), price DECIMAL(20,2)) TAGS (site INT)",
    ]);
    let file = b"tbname,site,ts,ok,raw,price\na,1,1,yes,\\x00ff,123456789012345678.91\nb,2,1,FALSE,,\n";
    assert_eq!(upload(&server, "table=s", &[file])["data"], json!([[2]]));
    let wanted = json!([["a", 1, true, "00ff", "123456789012345678.91"], ["b", 2, false, null, null]]);
    assert_eq!(server.sql("SELECT tbname, site, ok, raw, price FROM d.s ORDER BY site"), wanted);
    assert_refused(upload(&server, "table=s", &[b"1,true,,"]), "`tbname`");
}

#[test]
fn a_bad_cell_names_its_file_and_line_and_writes_nothing() {
    let server = server_with(&[TABLE]);
    assert_refused(upload(&server, "table=t", &[b"1,1,a", b"2,2,b\n\n3,300,c"]), "1.csv, line 3: 300 does not fit `v`");
    assert_refused(upload(&server, "table=t", &[b"1,1,a\n2,2,too long"]), "line 2: a value of 8 characters");
    assert_refused(upload(&server, "table=t", &[b"1,1,caf\xE9"]), "`encoding=windows-1252`");
    assert_refused(upload(&server, "table=t&decimal=dot", &[b"1,1,a"]), "point or comma");
    assert_refused(upload(&server, "table=u", &[b"1,1,a"]), "does not exist");
    assert_eq!(server.post("/rest/upload?db=d", "1,1,a").status, 400);
    assert_eq!(server.try_send("POST", "/rest/upload?db=d&table=t", &[], b"1,1,a").unwrap().status, 401);
    assert_eq!(server.sql("SELECT * FROM d.t"), json!([]));
}
