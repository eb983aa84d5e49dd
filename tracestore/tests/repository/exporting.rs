use crate::{Repository, arguments, execution, summary, update};
use selfserv_proto::trace::Status::{Completed, Failed, Running};
use selfserv_proto::trace::{Execution, Fault};
use selfserv_tracestore::{Answer, Export, QueryError};
use serde_json::json;
use std::time::Duration;

#[test]
fn csv_has_no_cell_that_a_spreadsheet_would_run() {
    let texts = [
        "=1+1",
        "+x",
        "-2+3",
        "@SUM(A1)",
        " \t=x",
        "a;=b",
        "a\n=b",
        "＝x",
        "say \"hi\", twice",
        "a-b",
        "",
    ];
    let rows = texts
        .map(|text| json!(text))
        .into_iter()
        .chain([json!(-2), json!(0.5), json!(null)])
        .map(|cell| vec![cell]);
    let expected = [
        r#""'=name""#,
        r#""'=1+1""#,
        r#""'+x""#,
        r#""'-2+3""#,
        r#""'@SUM(A1)""#,
        "\" \t'=x\"",
        r#""a;'=b""#,
        "\"a\n'=b\"",
        r#""'＝x""#,
        r#""say ""hi"", twice""#,
        r#""a-b""#,
        r#""""#,
        "-2",
        "0.5",
        r#""""#,
        "",
    ];
    assert_eq!(
        Answer {
            columns: vec!["=name".into()],
            rows: rows.collect()
        }
        .to_csv(),
        expected.join("\r\n")
    );
}

#[test]
fn an_export_in_pieces_has_each_instance_once_and_its_text_as_text() {
    let run = |number| {
        let failed = Execution {
            fault: Some(Fault::new("<a b=\"&\">\u{1}\n", "")),
            ..execution("b", "p/b", &[(Running, 1500), (Failed, 2000)])
        };
        let calls = vec![failed, execution("a", "p/a", &[(Running, 1000), (Completed, 1500)])];
        update(
            summary(&format!("i{number}"), "s", &[(Running, 1000), (Failed, 2000)]),
            "{}",
            calls,
            "",
        )
    };
    let repository = Repository::of(&(0..1200).map(run).collect::<Vec<_>>());
    let export = |query| {
        let mut export = Some(Export::new(&arguments(query)).unwrap());
        let mut pieces = Vec::new();
        while let Some((piece, rest)) = export
            .take()
            .map(|export| export.next_piece(&repository.reader()).unwrap())
        {
            pieces.push(piece);
            export = rest;
        }
        (pieces.len(), pieces.concat())
    };
    let (pieces, xml) = export("events=both");
    let counts = [
        "<log ",
        "</log>",
        "<trace>",
        r#"value="i777""#,
        "<event>",
        r#"value="start""#,
    ]
    .map(|text| xml.matches(text).count());
    assert!(pieces > 2 && counts == [1, 1, 1200, 1, 4800, 2400], "{counts:?}");
    assert!(
        xml.contains("value=\"&#60;a b=&#34;&#38;&#34;&#62;\u{fffd}&#10;\"")
            && xml.contains("1970-01-01T00:00:01.500Z")
    );
    let (_, empty) = export("service=other");
    assert!(empty.starts_with("<?xml") && empty.ends_with("</log>\n") && !empty.contains("<trace>"));
}

#[test]
fn searching_text_in_sql_takes_no_time_by_the_square_and_means_what_it_did() {
    let repository = Repository::of(&[]);
    let long = "(select hex(zeroblob(2000000)) as hay, hex(zeroblob(1000000)) || '1' as needle)";
    let quadratic = format!(
        "select instr(hay, needle), length(replace(hay, needle, '')), trim(hay, replace(hay, '0', '1') || '0') from {long}"
    );
    assert_eq!(repository.sql(&quadratic), json!([[0, 4_000_000, ""]]));
    let too_big = repository.reader().query(
        &format!("select replace(hay, '0', hay) from {long}"),
        Duration::from_secs(60),
    );
    assert_eq!(too_big, Err(QueryError::Invalid("string or blob too big".into())));
    let plain = rusqlite::Connection::open_in_memory().unwrap();
    for call in [
        "instr('héllo', 'l')",
        "instr('a', '')",
        "instr(123, 2)",
        "instr(null, 'a')",
        "replace('aXbX', 'X', 1.5)",
        "replace('a', '', 'b')",
        "ltrim('xyaxy', 'yx')",
        "rtrim('éaé', 'é')",
        "trim(' a ')",
    ] {
        let sql = format!("select quote({call})");
        assert_eq!(
            repository.sql(&sql)[0][0],
            plain.query_row(&sql, [], |row| row.get::<_, String>(0)).unwrap(),
            "{call}"
        );
    }
}
