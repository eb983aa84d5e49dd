//! The examples, and seeded random definitions.

use fastrand::Rng;
use selfserv_language::definition::Definition;
use selfserv_language::source::Source;
use std::path::PathBuf;

pub fn load(text: &str) -> Definition {
    let source = Source::new("test.yaml", text.as_bytes());
    let (checked, diagnostics) = selfserv_language::load(&source);
    checked
        .unwrap_or_else(|| panic!("{}", diagnostics.render(&source, false)))
        .definition
}

/// Each entry is `name: {…}`.
pub fn service(name: &str, states: impl IntoIterator<Item = String>) -> Definition {
    let lines: String = states.into_iter().map(|state| format!("  {state}\n")).collect();
    load(&format!("service: {name}\nverify: false\nstates:\n{lines}"))
}

pub fn examples() -> Vec<Definition> {
    let mut open = vec![PathBuf::from(concat!(env!("CARGO_MANIFEST_DIR"), "/../../examples"))];
    let mut found = Vec::new();
    while let Some(path) = open.pop() {
        if path.is_dir() {
            open.extend(path.read_dir().unwrap().map(|entry| entry.unwrap().path()));
        } else if path.extension().is_some_and(|it| it == "yaml") {
            let text = std::fs::read_to_string(&path).unwrap();
            let is_definition = text
                .lines()
                .any(|it| it.starts_with("service:") || it.starts_with("policy_set:"));
            if is_definition {
                found.push(load(&text));
            }
        }
    }
    assert!(found.len() > 43);
    found
}

pub fn random(seed: u64, has_cycles: bool) -> Definition {
    service(
        &format!("seed{seed}"),
        region(&mut Rng::with_seed(seed), "s", 0, has_cycles),
    )
}

fn region(rng: &mut Rng, prefix: &str, depth: usize, has_cycles: bool) -> Vec<String> {
    let count = rng.usize(1..if depth == 0 { 14 } else { 5 });
    let state = |at: usize| {
        let name = format!("{prefix}_{at}");
        let target = |rng: &mut Rng| match rng.usize(if has_cycles { 0 } else { at + 1 }..=count) {
            to if to < count => format!("{prefix}_{to}"),
            _ => ["end", "exit"][rng.usize(..2)].into(),
        };
        let following = if at + 1 < count {
            format!("{prefix}_{}", at + 1)
        } else {
            "end".into()
        };
        if at + 1 < count && rng.u8(..10) == 0 {
            return format!("{name}: {{place: true, next: [{following}]}}");
        }
        let mut inner = |suffix: &str| region(rng, &format!("{name}{suffix}"), depth + 1, has_cycles).join(", ");
        let mut keys = vec![match (at * 7 + count + prefix.len()) % 9 {
            0 if depth < 2 => format!("states: {{{}}}", inner("i")),
            1 if depth < 2 => {
                format!(
                    "parallel: {{l: {{states: {{{}}}}}, r: {{states: {{{}}}}}}}",
                    inner("l"),
                    inner("r")
                )
            }
            2 => "wait: 5s".into(),
            _ => format!("call: node{}/{}", rng.u8(..10), "x".repeat(rng.usize(1..30))),
        }];
        let guarded = |_| {
            format!(
                "{{when: input.{}, to: {}}}, ",
                "g".repeat(rng.usize(1..40)),
                target(rng)
            )
        };
        let guarded: String = (0..at % 3).map(guarded).collect();
        keys.push(format!("next: [{guarded}{following}]"));
        let extras = [
            "split: or".into(),
            "join: or".into(),
            "timeout: 1m".into(),
            format!("cancels: [{prefix}_{}]", rng.usize(..count)),
            format!(
                "on: [{{signal: go, to: {}}}, {{fault: any, do: [{}skip]}}]",
                target(rng),
                "{instead: {call: spare/x}}, ".repeat(rng.usize(..4))
            ),
        ];
        keys.extend(extras.into_iter().filter(|_| rng.u8(..5) == 0));
        format!("{name}: {{{}}}", keys.join(", "))
    };
    (0..count).map(state).collect()
}
