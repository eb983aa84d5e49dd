//! Durations, times and zones.

use crate::evaluate;
use selfserv_language::data::{Template, parse_duration, parse_instant};
use selfserv_language::tables::Pause;
use serde_json::{Value, json};

/// 2031-05-06T08:00:00Z.
const MORNING: i64 = 1_935_820_800_000;

#[test]
fn timers_and_expressions_read_the_same_durations() {
    for (text, milliseconds) in [
        ("0", 0),
        ("1h 30m", 5_400_000),
        (" 1h\u{a0}30 m\n", 5_400_000),
        ("1d", 86_400_000),
        ("2w", 1_209_600_000),
        ("+.5s", 500),
        ("5.s", 5000),
        ("1e3s", 1_000_000),
        ("2000µs", 2),
        ("90min", 5_400_000),
        ("2hours", 7_200_000),
        ("PT1H30M", 5_400_000),
        ("pt1m", 60_000),
        ("P1DT2H", 93_600_000),
        ("P2W", 1_209_600_000),
        ("PT0,5S", 500),
        ("PT1H-30M", 1_800_000),
        ("P0Y0M1DT0H0M0.000S", 86_400_000),
    ] {
        assert_eq!(parse_duration(text), Ok(milliseconds), "{text}");
        assert_eq!(
            evaluate("duration(input).getMilliseconds()", text),
            Ok(json!(milliseconds)),
            "{text}"
        );
    }
}

#[test]
fn a_duration_in_an_expression_keeps_its_sign_and_nanoseconds_when_written_and_read_back() {
    for (text, written) in [
        ("0", "0s"),
        ("100s", "100s"),
        ("-1.5h", "-5400s"),
        ("-1h 30m", "-5400s"),
        ("300ms", "0.3s"),
        ("10us", "0.00001s"),
        ("-1ns", "-0.000000001s"),
        ("-PT5S", "-5s"),
        ("PT-1H-30M", "-5400s"),
        ("2562047h47m16.854775807s", "9223372036.854775807s"),
        ("-9223372036854775808ns", "-9223372036.854775808s"),
    ] {
        assert_eq!(
            evaluate("[duration(input), string(duration(input))]", text),
            Ok(json!([written, written]))
        );
        assert_eq!(
            evaluate("duration(input[0]) == duration(duration(input[1]))", [text, written]),
            Ok(json!(true))
        );
    }
}

#[test]
fn a_duration_that_cannot_be_read_whole_is_refused_with_the_cause() {
    let huge = "9".repeat(400) + "w";
    let malformed = [
        "", "-", "5", "1h30", "1h ago", "1hx", "1h-30m", "1M", "5millis", "1,5s", "1es", "infs", "--1s", "1:30:00",
    ];
    let malformed_iso = [
        "P", "PT", "P1DT", "P1H", "PT1S1M", "PT1M1M", "PT1H30", "PTS", "P1D2", "PT1HT1M",
    ];
    for (texts, cause) in [
        (&malformed[..], "is not a duration like"),
        (&malformed_iso[..], "is not a duration like"),
        (
            &["6months", "6mo", "1y", "1d 2 years", "P1M", "P1Y2D"][..],
            "no fixed length",
        ),
        (&["2562048h", "1e400s", "P999999999999999999D", &huge][..], "long"),
        (&["1h\u{200b}"][..], "zero-width space (U+200B)"),
    ] {
        for text in texts {
            assert!(parse_duration(text).is_err_and(|error| error.contains(cause)), "{text}");
            assert!(
                evaluate("duration(input)", *text).is_err_and(|error| error.contains(cause)),
                "{text}"
            );
        }
    }
}

#[test]
fn times_are_read_as_other_programs_write_them() {
    for text in [
        "2031-05-06T08:00:00Z",
        "2031-05-06t08:00:00z",
        "2031-05-06T08:00Z",
        "2031-05-06T08:00Z[UTC]",
        "2031-05-06T10:00+02:00[Europe/Oslo]",
        "2031-05-06T10:00[Europe/Oslo]",
        "2031-05-06T10:00:00.000+0200",
        "2031-05-06T02:30:00-05:30",
        "2031-05-06T07:00:00\u{2212}01:00",
        "2031-05-06T08:00:15+00:00:15",
        "2031-05-06T07:59:60Z",
        "2031-05-06 08:00:00+00",
        "2031-05-06 08:00:00,000 UTC\n",
        "2031-05-06 10:00:00 GMT+2",
        "2031-05-06 10:00:00.0000000 +02:00",
        "2031-05-06 10:00:00 +0200 CEST",
        "2031-05-06 04:00:00 America/New_York",
        "20310506T080000Z",
        "Tue, 06 May 2031 08:00:00 GMT",
        "Tue May 06 08:00:00 UTC 2031",
    ] {
        assert_eq!(parse_instant(&text.into()), Ok(MORNING), "{text}");
        assert_eq!(
            evaluate("timestamp(input) == timestamp(1935820800)", text),
            Ok(json!(true)),
            "{text}"
        );
    }
    let precise = "2031-05-06 10:00:00.123456+02";
    assert_eq!(parse_instant(&precise.into()), Ok(MORNING + 123));
    assert_eq!(
        evaluate("timestamp(input)", precise),
        Ok(json!("2031-05-06T10:00:00.123456+02:00"))
    );
}

#[test]
fn a_time_that_would_need_a_guess_is_refused_with_the_cause() {
    for (text, cause) in [
        ("2031-05-06", "write it like `2031-05-06T00:00:00Z`"),
        ("20310506", "write it like `2031-05-06T00:00:00Z`"),
        ("2031-05-06 08:00:00", "it has no offset"),
        ("2031-05-06 08:00:00 CST", "`CST` is not an offset"),
        ("2031-05-06 08:00:00 PM UTC", "`PM UTC` is not an offset"),
        ("2031-05-06 08:00:00 UTC +02", "is not an offset"),
        ("2031-05-06 08:00:00+00 BC", "is not an offset"),
        ("2031-05-06T08:00+24:00", "is not an offset"),
        ("2031-05-06T08:00[Europe/Olso]", "`Europe/Olso` is not a time zone"),
        ("2031-03-30T02:30[Europe/Oslo]", "skip it"),
        ("2031-10-26T02:30[Europe/Oslo]", "show it twice"),
        ("2031-02-30T08:00Z", "no such date"),
        ("2031-05-06T25:00Z", "no such time of day"),
        ("9999-12-31T23:00-05", "outside the years"),
        ("05/06/2031 08:00 UTC", "write it like"),
        ("\u{200e}2031-05-06T08:00Z", "direction mark (U+200E)"),
    ] {
        assert!(
            parse_instant(&text.into()).is_err_and(|error| error.contains(cause)),
            "{text}"
        );
        assert!(
            evaluate("timestamp(input)", text).is_err_and(|error| error.contains(cause)),
            "{text}"
        );
    }
}

#[test]
fn the_parts_of_a_time_are_in_utc_unless_a_zone_is_given() {
    let parts = |time: &str, zone: &str| {
        let names = [
            "FullYear",
            "Month",
            "DayOfYear",
            "DayOfMonth",
            "Date",
            "DayOfWeek",
            "Hours",
            "Minutes",
        ];
        let calls = names.map(|name| format!("timestamp(input).get{name}({zone})"));
        evaluate(&format!("[{}]", calls.join(", ")), time)
    };
    for time in ["2032-01-01T03:00:00Z", "2031-12-31T21:30:00-05:30"] {
        for zone in ["", "'UTC'", "''"] {
            assert_eq!(
                parts(time, zone),
                Ok(json!([2032, 0, 0, 0, 1, 4, 3, 0])),
                "{time} {zone}"
            );
        }
        for zone in ["'America/St_Johns'", "'-03:30'", "'-0330'"] {
            assert_eq!(
                parts(time, zone),
                Ok(json!([2031, 11, 364, 30, 31, 3, 23, 30])),
                "{time} {zone}"
            );
        }
    }
    for (expression, expected) in [
        ("(timestamp('2031-05-06T10:00+02') + duration('1h')).getHours()", 9),
        ("timestamp('2031-05-06T08:00Z').getHours('02:00')", 10),
        ("timestamp('2031-05-06T08:00Z').getMinutes('-00:15')", 45),
        ("timestamp('2031-07-01T08:00Z').getHours('Europe/Oslo')", 10),
        ("timestamp('2131-07-01T08:00Z').getHours('Europe/Oslo')", 10),
        ("timestamp('2031-05-06T10:00:07.25+02').getSeconds()", 7),
        (
            "timestamp('2031-05-06T10:00:07.25+02').getMilliseconds('Asia/Tokyo')",
            250,
        ),
        ("duration('1d 90m').getHours()", 25),
    ] {
        assert_eq!(evaluate(expression, Value::Null), Ok(json!(expected)), "{expression}");
    }
    assert!(parts("2031-05-06T08:00Z", "'Oslo'").is_err_and(|error| error.contains("`Oslo` is not a time zone")));
    assert!(parts("2031-05-06T08:00Z", "2").is_err_and(|error| error.contains("the name of a zone")));
}

#[test]
fn a_wait_ends_when_its_value_says() {
    let after = |value: Value| Pause::For(Template::default()).end(&value, MORNING);
    assert_eq!(after(json!("PT1S")), Ok(MORNING + 1000));
    assert_eq!(after(json!("-43200s")), Ok(MORNING));
    assert_eq!(after(json!("-99999d")), Ok(MORNING));
    assert!(after(json!("-soon")).is_err());

    let until = |value: Value| Pause::Until(Template::default()).end(&value, MORNING);
    for milliseconds in [-1, 0, 1, MORNING, i64::MAX] {
        assert_eq!(until(json!(milliseconds)), Ok(milliseconds));
    }
    assert_eq!(until(json!(MORNING.to_string())), Ok(MORNING));
    for (value, cause) in [
        (json!(MORNING / 1000), "1935820800 looks like Unix seconds"),
        (json!(1_935_820_800.5), "multiply it by 1000"),
        (json!("1935820800"), "Unix seconds"),
        (json!(MORNING * 1000), "Unix microseconds"),
        (json!(MORNING * 1_000_000), "Unix nanoseconds"),
        (Value::Null, "null is neither a time"),
    ] {
        assert!(until(value).is_err_and(|error| error.contains(cause)), "{cause}");
    }
}
