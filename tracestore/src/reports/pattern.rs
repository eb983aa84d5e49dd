//! Patterns over status histories, such as `running, frozen > 30m, cancelled`.

use crate::QueryError;
use crate::arguments::{invalid, unknown};
use crate::filter::STATUSES;
use crate::index::Period;
use selfserv_language::data::parse_duration;
use selfserv_proto::trace::Status;
use std::ops::RangeInclusive;

const MAX_STEPS: usize = 32;
const FILLERS: [&str; 6] = ["for", "during", "finally", "and", "than", "at"];
const UNITS: [(&str, &[&str]); 5] = [
    ("ms", &["millisecond"]),
    ("s", &["sec", "second"]),
    ("m", &["min", "mn", "minute"]),
    ("h", &["hr", "hour"]),
    ("d", &["day"]),
];

/// Stretches of statuses in a row, with anything between one stretch and the next.
pub(super) struct Pattern(Vec<Vec<(Status, RangeInclusive<i64>)>>);

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, QueryError> {
        let mut spaced = text
            .to_lowercase()
            .replace("->", ",")
            .replace('→', ",")
            .replace("...", "*")
            .replace('…', "*");
        for (sign, words) in [
            (",", " then "),
            (">=", " least "),
            ("<=", " most "),
            (">", " more "),
            ("<", " less "),
        ] {
            spaced = spaced.replace(sign, words);
        }
        let words: Vec<&str> = spaced
            .split_whitespace()
            .filter(|word| !FILLERS.contains(word))
            .collect();
        let steps: Vec<&[&str]> = words
            .split(|word| *word == "then")
            .filter(|step| !step.is_empty())
            .collect();
        if steps.len() > MAX_STEPS || steps.iter().all(|step| *step == ["*"]) {
            return invalid(format!(
                "a pattern has 1 to {MAX_STEPS} statuses, like `running, frozen > 30m, cancelled`"
            ));
        }
        let stretches = steps.split(|step| *step == ["*"]).filter(|stretch| !stretch.is_empty());
        stretches
            .map(|stretch| stretch.iter().map(|step| parse_step(step)).collect())
            .collect::<Result<_, _>>()
            .map(Self)
    }

    /// When the first match began, and when it ended, if it has. A status that still holds has lasted until `now`.
    pub fn find(&self, mut history: &[Period], now: i64) -> Option<(i64, Option<i64>)> {
        let end_of = |period: &Period| period.to.or(period.status.has_ended().then_some(period.from));
        let fits = |(period, (status, range)): (&Period, &(Status, RangeInclusive<i64>))| {
            period.status == *status
                && range.contains(&end_of(period).unwrap_or(now).saturating_sub(period.from).max(0))
        };
        let mut found = None;
        for stretch in &self.0 {
            let start = history
                .windows(stretch.len())
                .position(|periods| periods.iter().zip(stretch).all(fits))?;
            let from = found.map_or(history[start].from, |(from, _)| from);
            found = Some((from, end_of(&history[start + stretch.len() - 1])));
            history = &history[start + stretch.len()..];
        }
        found
    }
}

fn parse_step(words: &[&str]) -> Result<(Status, RangeInclusive<i64>), QueryError> {
    let Some(status) = Status::named(words[0]) else {
        return unknown("status", words[0], STATUSES);
    };
    let is_comparison =
        |word: &str| ["more", "over", "longer", "less", "under", "shorter", "least", "most"].contains(&word);
    let mut least = 0;
    let mut most = i64::MAX;
    for bound in words[1..].chunk_by(|_, next| !is_comparison(next)) {
        let duration = parse_duration(
            &bound[1..]
                .iter()
                .map(|word| abbreviated(word))
                .collect::<Vec<_>>()
                .join(" "),
        );
        match (bound[0], duration.map(|duration| duration as i64)) {
            _ if status.has_ended() => return invalid(format!("`{}` is final, and has no duration", status.name())),
            ("more" | "over" | "longer", Ok(duration)) => least = duration + 1,
            ("least", Ok(duration)) => least = duration,
            ("less" | "under" | "shorter", Ok(duration)) => most = duration - 1,
            ("most", Ok(duration)) => most = duration,
            _ => {
                return invalid(format!(
                    "after `{}` comes a comma, or a bound like `> 30m` or `<= 2h`",
                    status.name()
                ));
            }
        }
    }
    Ok((status, least..=most))
}

/// `30minutes` as `30m`.
fn abbreviated(word: &str) -> String {
    let unit = word.trim_start_matches(|character: char| character.is_ascii_digit() || character == '.');
    let short = UNITS
        .iter()
        .find(|(_, names)| names.contains(&unit.strip_suffix('s').unwrap_or(unit)));
    short.map_or(word.into(), |(short, _)| {
        format!("{}{short}", &word[..word.len() - unit.len()])
    })
}
