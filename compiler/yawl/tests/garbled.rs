//! Whatever is done to a specification, reading, checking and compiling it give an answer.

mod rule_set;

use selfserv_language::source::Source;
use selfserv_language::tables::Plan;

const SAMPLE: &str = include_str!("../../../examples/yawl/claim.yawl");

#[test]
fn no_change_to_a_specification_makes_it_panic_and_its_tables_can_be_read_back() {
    let mut accepted = 0;
    let mut refused = 0;
    for seed in 0..600 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut lines = SAMPLE.lines().map(str::to_owned).collect::<Vec<_>>();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..lines.len());
            let other = lines[random.usize(..lines.len())].clone();
            let words = [
                "Pay", "Review", "Claim", "Screen", "Both", "Settled", "Received", "or", "and", "", "é",
            ];
            match (random.u8(..6), lines[at].split('"').nth(1).map(str::to_owned)) {
                (0, _) => drop(lines.remove(at)),
                (1, _) => lines.insert(at, other),
                (2, _) => lines[at] = lines[at].chars().take(random.usize(..60)).collect(),
                (_, Some(value)) => lines[at] = lines[at].replacen(&value, words[random.usize(..words.len())], 1),
                _ => {}
            }
        }
        let source = Source::new(format!("seed {seed}"), lines.join("\n").as_bytes());
        let (checked, diagnostics) = selfserv_yawl::load(&source);
        assert_eq!(
            checked.is_none(),
            diagnostics.render(&source, false).contains("error: "),
            "seed {seed}"
        );
        refused += usize::from(checked.is_none());
        for plan in checked.iter().flat_map(|checked| {
            selfserv_language::compile(checked, "home", 1, &|_| false)
                .plans
                .into_values()
        }) {
            assert_eq!(
                Plan::decode(&plan.encode()).unwrap().encode(),
                plan.encode(),
                "seed {seed}"
            );
            accepted += usize::from(plan.front.is_some());
        }
    }
    assert!(accepted > 100 && refused > 100, "{accepted} and {refused}");
}
