use crate::{Repository, execution, summary, update};
use selfserv_proto::trace::Status::{Cancelled, Completed, Failed, Frozen, Running};
use selfserv_proto::trace::{Execution, Fault};
use selfserv_tracestore::Constituent;
use serde_json::{Value, json};

const MINUTE: i64 = 60_000;

/// Table 2 of the Self-Serv paper, with an instant as a minute. Its `[6..9]` holds until the instant 10.
fn table_2() -> Repository {
    let minutes = |history: &[(_, i64)]| {
        history
            .iter()
            .map(|(status, at)| (*status, at * MINUTE))
            .collect::<Vec<_>>()
    };
    let call = |name: &str, history: &[_]| execution(name, &format!("p/{name}"), &minutes(history));
    let calls = vec![
        call("AS", &[(Running, 6), (Frozen, 7), (Running, 11), (Completed, 12)]),
        call("FB", &[(Running, 7), (Completed, 10)]),
        call("AB", &[(Running, 11), (Frozen, 12), (Completed, 14)]),
        call("CB", &[(Running, 15), (Completed, 17)]),
        Execution {
            child: "EP_e2".into(),
            ..call("EP", &[(Running, 18), (Frozen, 19), (Running, 21), (Completed, 22)])
        },
    ];
    let whole = summary(
        "TS_e2",
        "TS",
        &minutes(&[(Running, 6), (Frozen, 10), (Running, 15), (Completed, 22)]),
    );
    let mut repository = Repository::of(&[update(
        whole,
        "{}",
        calls,
        "wrapper>AS wrapper>FB FB>AB AS>BB AS>CB AB>BB AB>CB CB>EP EP>wrapper",
    )]);
    repository.constituents = ["AS", "FB", "AB", "BB", "CB", "EP"]
        .map(|name| Constituent {
            state: name.into(),
            service: format!("p/{name}"),
        })
        .into();
    repository
}

/// These columns of each row, with times and durations in minutes.
fn in_minutes(rows: Value, columns: &[usize]) -> Value {
    let cell = |cell: &Value| {
        cell.as_i64()
            .filter(|ms| *ms >= MINUTE)
            .map_or(cell.clone(), |ms| json!(ms / MINUTE))
    };
    rows.as_array()
        .unwrap()
        .iter()
        .map(|row| columns.iter().map(|column| cell(&row[column])).collect::<Value>())
        .collect()
}

#[test]
fn the_paper_s_five_kinds_of_question_on_its_table_2() {
    let repository = table_2();
    let ask = |name, query, columns: &[usize]| in_minutes(repository.report(name, query), columns);
    // AS is frozen from 7 to 11, AB from 12 to 14, and EP from 19 to 21.
    assert_eq!(
        ask("while_frozen", "service=TS", &[0, 2, 3, 4]),
        json!([
            ["TS_e2", "running", 7, 10],
            ["TS_e2", "frozen", 10, 11],
            ["TS_e2", "frozen", 12, 14],
            ["TS_e2", "running", 19, 21]
        ])
    );
    assert_eq!(
        ask("while-frozen", "constituent=p/AB", &[2, 3, 4]),
        json!([["frozen", 12, 14]])
    );
    assert_eq!(
        ask("slowest", "by=state", &[0, 2]),
        json!([["AS", 6], ["EP", 4], ["AB", 3], ["FB", 3], ["CB", 2]])
    );
    assert_eq!(
        ask("invoked", "order=least&limit=2", &[0, 1]),
        json!([["p/BB", 0], ["p/AB", 1]])
    );
    assert_eq!(
        ask("invoked", "by=state&calls=elementary", &[0]),
        json!([["AB"], ["AS"], ["CB"], ["FB"], ["BB"]])
    );
    assert_eq!(
        ask("first_time", "", &[0, 2, 3]),
        json!([["TS", "running", 6], ["TS", "frozen", 10], ["TS", "completed", 22]])
    );
    assert_eq!(ask("first_time", "in=cancelled", &[3]), json!([]));
    assert_eq!(
        ask("first_time", "in=frozen&of=constituents", &[1, 3]),
        json!([["p/AB", 12], ["p/AS", 7], ["p/EP", 19]])
    );
    for (query, expected) in [
        (
            "pattern=running, then frozen for more than 30 minutes, then cancelled",
            json!([]),
        ),
        (
            "pattern=running, frozen > 2m, running",
            json!([["TS", 6, 22], ["p/AS", 6, 12]]),
        ),
        (
            "pattern=Running then frozen during at least 2 min then running&of=constituents",
            json!([["p/AS", 6, 12], ["p/EP", 18, 22]]),
        ),
        (
            "pattern=frozen >= 2m < 4m, *, completed&of=elementary",
            json!([["p/AB", 12, 14]]),
        ),
        ("pattern=frozen -> completed", json!([["p/AB", 12, 14]])),
    ] {
        assert_eq!(ask("sequence", query, &[1, 4, 5]), expected, "{query}");
    }
    // AS ended at 12, before AB did, so CB did not wait for it.
    assert_eq!(
        ask("critical_path", "instance=TS_e2", &[0, 6, 7]),
        json!([["FB", 1, 3], ["AB", 1, 3], ["CB", 1, 2], ["EP", 1, 4]])
    );
}

#[test]
fn a_pattern_s_durations_are_exact_and_a_status_that_holds_has_lasted_until_now() {
    let frozen_for = |id, time, end: &[_]| {
        update(
            summary(id, "s", &[&[(Running, 0), (Frozen, crate::NOW - time)], end].concat()),
            "{}",
            vec![],
            "",
        )
    };
    let cancelled = [(Cancelled, crate::NOW)];
    let repository = Repository::of(&[
        frozen_for("just", 30 * MINUTE, &cancelled),
        frozen_for("more", 30 * MINUTE + 1, &cancelled),
        frozen_for("still", 31 * MINUTE, &[]),
    ]);
    let found = |pattern| in_minutes(repository.report("sequence", &format!("pattern={pattern}")), &[0]);
    assert_eq!(
        found("running, then frozen for more than 30 minutes, then finally cancelled"),
        json!([["more"]])
    );
    assert_eq!(found("frozen > 0.5h"), json!([["still"], ["more"]]));
}

#[test]
fn each_mistake_in_a_request_is_named() {
    for (name, query, said) in [
        ("slowst", "", "did you mean `slowest`"),
        ("slowest", "servce=TS", "did you mean `service`"),
        ("slowest", "input.city=Lyon", "unknown parameter"),
        ("slowest", "by=colour", "`service`, `state`, `provider`"),
        ("slowest", "limit=0", "from 1 to 10000"),
        ("slowest", "from=yesterday", "`from` is not a time"),
        ("slowest", "from=1935820800", "looks like Unix seconds"),
        ("slowest", "from=1h&from=2h", "given twice"),
        ("sequence", "", "needs `pattern`"),
        ("sequence", "pattern=runing", "did you mean `running`"),
        ("sequence", "pattern=frozen > soon", "a bound like"),
        ("sequence", "pattern=failed > 1s", "is final"),
        ("sequence", "pattern=*,,", "1 to 32 statuses"),
        ("critical_path", "instance=x", "no instance `x`"),
    ] {
        let error = table_2().try_report(name, query).unwrap_err().to_string();
        assert!(error.contains(said), "{error}");
    }
    let repository = table_2();
    let mut random = fastrand::Rng::with_seed(1);
    let words = [
        "running",
        "frozen",
        "failed",
        ",",
        "*",
        ">",
        "<=",
        "than",
        "9e99",
        "1é",
        "30",
        "days",
        "-9223372036854775808",
        "9223372036854775807",
        " ",
    ];
    for _ in 0..300 {
        let text: String = (0..random.usize(1..5))
            .map(|_| words[random.usize(..words.len())])
            .collect();
        for (name, query) in [("sequence", "pattern"), ("activity", "from"), ("activity", "to")] {
            let rows = repository
                .try_report(name, &format!("{query}={text}"))
                .unwrap_or_default();
            assert!(rows.as_array().map_or(0, Vec::len) <= 60, "{text}");
        }
    }
}

#[test]
fn variants_go_by_what_was_done_and_not_by_how_parallel_work_fell() {
    let run = |id: &str, steps: &str, end| {
        let step = |(at, name): (i64, &str)| match name {
            "!b" => execution("b", "p/b", &[(Running, at), (Failed, at)]),
            "-a" => Execution {
                kind: "undo".into(),
                ..execution("a", "p/una", &[(Running, at), (Completed, at)])
            },
            _ => execution(name, &format!("p/{name}"), &[(Running, at), (Completed, at)]),
        };
        update(
            summary(id, "s", &[(Running, 0), (end, 10 * steps.len() as i64)]),
            "{}",
            (0..).zip(steps.split(' ')).map(step).collect(),
            "",
        )
    };
    let repository = Repository::of(&[
        run("1", "a c b", Completed),
        run("2", "a b c", Completed),
        run("3", "a b b b c", Completed),
        run("4", "a b b c", Completed),
        run("5", "a b c", Completed),
        run("6", "a !b -a", Failed),
        run("7", "a", Frozen),
    ]);
    assert_eq!(
        repository.report("variants", ""),
        json!([
            ["s", "a → b → c", "completed", 3, 0.5, 50, "5"],
            ["s", "a → b+ → c", "completed", 2, 0.3333, 80, "4"],
            ["s", "a → b (failed) → undo a", "failed", 1, 0.1667, 70, "6"]
        ])
    );
    assert_eq!(
        in_minutes(repository.report("providers", ""), &[1, 2, 3, 5, 6]),
        json!([["p/a", 7, 0, 1, 1], ["p/b", 9, 1, 0, 0.8889], ["p/c", 5, 0, 0, 1]])
    );
}

/// The index is built as updates come, in any batches, and again from the rows. SQL knows nothing of it.
#[test]
fn reports_agree_with_sql_through_repeats_retention_and_a_lost_index() {
    let mut random = fastrand::Rng::with_seed(7);
    let mut repository = Repository::of(&[]);
    let mut starts = Vec::new();
    let mut ends = Vec::new();
    for number in 0..700 {
        let id = format!("i{number}");
        let service = ["s", "t"][random.usize(..2)];
        let at = number * 100 + random.i64(0..300);
        let mut call = |_| {
            let name = random.char('a'..='d');
            let status = [Completed, Completed, Failed, Cancelled][random.usize(..4)];
            let member = if name == 'd' {
                format!("m{}/d", random.u8(..2))
            } else {
                String::new()
            };
            Execution {
                member,
                ..execution(
                    &name.to_string(),
                    &format!("p/{name}"),
                    &[(Running, at), (status, at + random.i64(0..500))],
                )
            }
        };
        let calls = (0..number % 5).map(&mut call).collect();
        let end = [Completed, Failed, Frozen, Cancelled][random.usize(..4)];
        starts.push(update(summary(&id, service, &[(Running, at)]), "{}", vec![], ""));
        ends.push(update(
            summary(&id, service, &[(Running, at), (end, at + random.i64(0..20_000))]),
            "",
            calls,
            "",
        ));
    }
    random.shuffle(&mut ends);
    for batch in starts.chunks(90).chain(ends.chunks(70)).chain(ends[..200].chunks(150)) {
        repository.writer.store(batch, &[]).unwrap();
    }
    let compare = |repository: &Repository| {
        let calls = "(select e.* from executions e join instances i on i.id = instance where i.service = 's' and i.started_at between 9000 and 59999)";
        let report = |name, columns: &[usize]| {
            let rows = repository.report(name, "service=s&from=09000&to=60000");
            assert!(rows.as_array().unwrap().len() > 1);
            rows.as_array()
                .unwrap()
                .iter()
                .map(|row| columns.iter().map(|it| row[it].clone()).collect::<Value>())
                .collect::<Value>()
        };
        assert_eq!(
            report("slowest", &[0, 1, 4]),
            repository.sql(&format!(
                "select service, count(*), max(duration_ms) from {calls} group by 1 order by avg(duration_ms) desc"
            ))
        );
        assert_eq!(
            report("invoked", &[0, 1, 2]),
            repository.sql(&format!(
                "select service, count(*), count(distinct instance) from {calls} group by 1 order by 2 desc, 1"
            ))
        );
        assert_eq!(
            report("faults", &[0, 1, 3, 4, 5]),
            repository.sql(&format!("select fault ->> 'type', state, count(*), count(distinct instance), max(ended_at) from {calls} where status = 'failed' group by 1, 2 order by 3 desc, 2"))
        );
        assert_eq!(
            report("providers", &[0, 1, 3, 7, 8]),
            repository.sql(&format!(
                "select provider, service, sum(status = 'failed'), min(iif(part >= 0.5, duration_ms, null)), min(iif(part >= 0.95, duration_ms, null))
                 from (select *, cume_dist() over (partition by provider, service order by duration_ms) part from {calls} where status != 'cancelled') group by 1, 2"
            ))
        );
        assert_eq!(
            report("activity", &[0, 2, 4, 6]).as_array().unwrap().iter().filter(|row| row[1] != 0).cloned().collect::<Value>(),
            repository.sql("select started_at / 1000 * 1000, count(*), sum(status = 'frozen'), sum(status = 'failed') from instances where service = 's' and started_at between 9000 and 59999 group by 1")
        );
    };
    compare(&repository);
    assert_eq!(repository.writer.expire(40_000, 0).unwrap(), Some(700));
    assert!(repository.sql("select count(*) from instances")[0][0].as_i64().unwrap() < 600);
    compare(&repository);
    let file = repository.folder.path().join("traces");
    let without_index =
        "drop table block_rows; drop table label_rows; drop table digest_rows; drop index unended_instances";
    rusqlite::Connection::open(&file)
        .unwrap()
        .execute_batch(without_index)
        .unwrap();
    repository.writer = selfserv_tracestore::Writer::open(&file).unwrap();
    compare(&repository);
}

#[test]
fn the_critical_path_goes_through_undos_and_retries_and_bears_a_clock_that_is_ahead() {
    let step = |state: &str, kind: &str, from, to, status| Execution {
        kind: kind.into(),
        ..execution(state, &format!("{state}/x"), &[(Running, from), (status, to)])
    };
    let steps = vec![
        step("first", "call", 0, 1040, Completed),
        step("second", "call", 1000, 2000, Completed),
        step("a", "call", 2000, 3000, Completed),
        step("b", "call", 3000, 4000, Failed),
        step("aside", "call", 2000, 4500, Completed),
        step("a", "undo", 4000, 5000, Completed),
        step("a", "call", 5000, 6000, Completed),
        step("b", "call", 6000, 7000, Completed),
        step("loser", "call", 4500, 7005, Cancelled),
    ];
    let notified = "wrapper>first first>second second>scope second>aside aside>loser scope>a a>b b>scope scope>wrapper";
    let repository = Repository::of(&[update(
        summary("i", "s", &[(Running, 0), (Completed, 7010)]),
        "{}",
        steps,
        notified,
    )]);
    assert_eq!(
        in_minutes(repository.report("critical_path", "instance=i"), &[0, 5]),
        json!([
            ["first", 0],
            ["second", 1000],
            ["a", 2000],
            ["b", 3000],
            ["a", 4000],
            ["a", 5000],
            ["b", 6000]
        ])
    );
}

fn call(state: &str, from: i64, to: i64, status: selfserv_proto::trace::Status) -> Execution {
    execution(state, &format!("p/{state}"), &[(Running, from), (status, to)])
}

fn timeout(state: &str, at: i64) -> Execution {
    let row = execution(state, "", &[(Running, at), (Failed, at)]);
    Execution {
        kind: "fault".into(),
        fault: Some(Fault::new("timeout", "")),
        ..row
    }
}

#[test]
fn the_critical_path_has_the_call_that_a_timeout_or_a_timer_stopped() {
    let path = |steps: Vec<Execution>, notified| {
        let steps = [vec![call("first", 0, 100, Completed)], steps].concat();
        let repository = Repository::of(&[update(
            summary("i", "s", &[(Running, 0), (Failed, 9000)]),
            "{}",
            steps,
            notified,
        )]);
        let rows = repository.report("critical_path", "instance=i");
        let names = rows
            .as_array()
            .unwrap()
            .iter()
            .map(|row| format!("{} {}", row[0], row[4]).replace('"', ""));
        names.skip(1).collect::<Vec<_>>().join(", ")
    };
    // Its clock may be behind, and a nested instance may take long to stop.
    for end in [990, 1000, 1003, 5000] {
        let steps = vec![
            call("a", 100, end, Cancelled),
            timeout("a", 1000),
            call("aside", 150, 1004, Cancelled),
        ];
        assert_eq!(path(steps, "first>a first>aside"), "a cancelled, a failed", "{end}");
    }
    let retried = vec![
        call("a", 100, 1003, Cancelled),
        timeout("a", 1000),
        call("a", 1004, 1500, Completed),
    ];
    assert_eq!(path(retried, "first>a a>a"), "a cancelled, a failed, a completed");
    let inside = |event| vec![call("a", 100, 1003, Cancelled), event, call("b", 1001, 1500, Completed)];
    let notified = "first>scope scope>a scope>b";
    assert_eq!(
        path(inside(timeout("scope", 1000)), notified),
        "a cancelled, scope failed, b completed"
    );
    let timer = Execution {
        kind: "rule".into(),
        ..call("scope", 1000, 1000, Completed)
    };
    assert_eq!(path(inside(timer), notified), "a cancelled, b completed");
}

#[test]
fn a_state_s_timeout_counts_against_the_service_that_it_called() {
    let steps = vec![
        call("a", 0, 1003, Cancelled),
        timeout("a", 1000),
        call("a", 1004, 1500, Completed),
        call("a", 1500, 1603, Cancelled),
        call("b", 0, 1603, Cancelled),
        timeout("scope", 1600),
    ];
    let repository = Repository::of(&[update(
        summary("i", "s", &[(Running, 0), (Failed, 1610)]),
        "{}",
        steps,
        "",
    )]);
    assert_eq!(
        in_minutes(repository.report("providers", ""), &[1, 2, 3, 4, 6, 10]),
        json!([["p/a", 3, 1, 1, 0.5, 1003], ["p/b", 1, 0, 1, null, null]])
    );
    assert_eq!(
        in_minutes(repository.report("faults", ""), &[0, 1, 2, 3]),
        json!([["timeout", "a", "p/a", 1], ["timeout", "scope", null, 1]])
    );
}

#[test]
fn states_of_the_same_name_in_different_services_are_told_apart() {
    let run = |id, service, steps| update(summary(id, service, &[(Running, 0), (Failed, 99)]), "{}", steps, "");
    let mut repository = Repository::of(&[
        run("1", "s", vec![call("pay", 0, 10, Failed), call("own", 0, 5, Completed)]),
        run("2", "t", vec![call("pay", 0, 50, Failed)]),
        run("3", "s", vec![call("pay", 0, 30, Failed)]),
    ]);
    let known = |state: &str| Constituent {
        state: state.into(),
        service: format!("p/{state}"),
    };
    repository.constituents = ["pay", "own", "pay", "never"].map(known).into();
    let ask = |name, query, columns: &[usize]| in_minutes(repository.report(name, query), columns);
    assert_eq!(
        ask("slowest", "by=state", &[0, 2]),
        json!([["pay (t)", 50], ["pay (s)", 20], ["own", 5]])
    );
    assert_eq!(ask("slowest", "by=state&service=t", &[0, 2]), json!([["pay", 50]]));
    assert_eq!(ask("slowest", "", &[0, 2]), json!([["p/pay", 30], ["p/own", 5]]));
    assert_eq!(
        ask("invoked", "by=state", &[0, 1]),
        json!([["pay (s)", 2], ["own", 1], ["pay (t)", 1], ["never", 0]])
    );
    assert_eq!(ask("faults", "", &[1, 3]), json!([["pay (s)", 2], ["pay (t)", 1]]));
}
