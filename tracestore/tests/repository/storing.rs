use prost::Message;
use selfserv_proto::trace::{Execution, Notified, Status, StatusChange, Summary, Trace, Update};
use selfserv_tracestore::{QueryError, Reader, Writer};
use serde_json::{Value, json};
use std::time::Duration;
use tempfile::TempDir;

/// An instance that ran from 10 to 50, frozen from 20 to 30, with one call.
fn updates() -> Vec<Update> {
    let started = Summary {
        id: "i".into(),
        service: "s".into(),
        version: 1,
        started_at: 10,
        ..Summary::default()
    };
    let pauses = [(Status::Frozen, 20), (Status::Running, 30)].map(|(status, at)| StatusChange {
        status: status.into(),
        at,
    });
    let ended = Summary {
        status: Status::Completed.into(),
        ended_at: Some(50),
        pauses: pauses.into(),
        ..started.clone()
    };
    let call = Execution {
        kind: "call".into(),
        status: Status::Completed.into(),
        started_at: 11,
        ended_at: 15,
        ..Execution::default()
    };
    let trace = Trace {
        sealed: Vec::new(),
        executions: vec![call],
        notifications: vec![Notified::default()],
    }
    .encode_to_vec();
    let update = Update {
        instance: "i".into(),
        ..Update::default()
    };
    vec![
        Update {
            summary: Some(started),
            input: "{}".into(),
            ..update.clone()
        },
        Update {
            trace: vec![0xff; 3].into(),
            ..update.clone()
        },
        Update {
            summary: Some(ended),
            trace: trace.into(),
            ..update
        },
    ]
}

fn stored(batches: &[&[Update]]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    let mut writer = Writer::open(&folder.path().join("traces")).unwrap();
    for batch in batches.iter() {
        writer.store(batch, &[]).unwrap();
    }
    folder
}

fn query(folder: &TempDir, sql: &str) -> Result<Value, QueryError> {
    let reader = Reader::open(&folder.path().join("traces")).unwrap();
    reader
        .query(sql, Duration::from_secs(60))
        .map(|answer| json!(answer.rows))
}

#[test]
fn batching_and_repeating_updates_make_no_difference() {
    let all = updates();
    for batches in [
        &[&all[..]][..],
        &[&all[..1], &all[1..2], &all[2..]],
        &[&all[..], &all[..1], &all[..]],
    ] {
        let folder = stored(batches);
        let rows = |sql| query(&folder, sql).unwrap();
        assert_eq!(
            rows("select status, duration_ms, input, output, fault from instances"),
            json!([["completed", 40, "{}", "null", null]])
        );
        assert_eq!(rows("select count(*) from notifications"), json!([[1]]));
        assert_eq!(
            rows("select execution, status, from_at, to_at from statuses order by 1, 3"),
            json!([
                [null, "running", 10, 20],
                [null, "frozen", 20, 30],
                [null, "running", 30, 50],
                [null, "completed", 50, null],
                [1, "running", 11, 15],
                [1, "completed", 15, null],
            ])
        );
    }
}

#[test]
fn queries_can_only_read() {
    let folder = stored(&[&updates()]);
    let other = folder.path().join("other");
    for sql in [
        "delete from instances",
        "delete from instance_rows returning id",
        "drop view instances",
        "create temp table t(x)",
        "pragma journal_mode = off",
        "begin",
        &format!("attach '{}' as other", other.display()),
        &format!("vacuum into '{}'", other.display()),
    ] {
        assert_eq!(query(&folder, sql), Err(QueryError::NotReadOnly), "{sql}");
    }
    assert!(query(&folder, "select 1; delete from instance_rows").is_err());
    assert!(!other.exists());
    assert_eq!(
        query(&folder, "select count(*) from instances; -- still there"),
        Ok(json!([[1]]))
    );
    assert_eq!(
        query(&folder, "select name from pragma_table_info('statuses') limit 1"),
        Ok(json!([["instance"]]))
    );
}

#[test]
fn queries_are_bounded() {
    let folder = stored(&[]);
    let endless = "with recursive n(i) as (select 1 union all select i + 1 from n) select";
    assert_eq!(
        query(&folder, &format!("{endless} i from n")),
        Err(QueryError::TooLarge)
    );
    let reader = Reader::open(&folder.path().join("traces")).unwrap();
    let limit = Duration::from_millis(50);
    assert_eq!(
        reader.query(&format!("{endless} count(*) from n"), limit),
        Err(QueryError::TooSlow(limit))
    );
    assert!(
        query(&folder, "select * from instance")
            .unwrap_err()
            .to_string()
            .contains("the tables are instances")
    );
}
