use crate::sound;
use selfserv_language::tables::Plan;
use selfserv_language::{Explanation, compile, explain};

const TRAVEL: &str = include_str!("../../../../examples/travel/travel.yaml");
const EVENTS: &str = include_str!("../../../../examples/travel/events.yaml");

fn explained(text: &str) -> Explanation {
    explain(&sound(text), "home")
}

fn pre(explanation: &Explanation, state: &str) -> Vec<String> {
    let tables = explanation
        .coordinators
        .iter()
        .find(|tables| tables.state == state)
        .unwrap();
    tables
        .preconditions
        .iter()
        .map(|row| format!("{} [{}]", row.event, row.condition))
        .collect()
}

fn post(explanation: &Explanation, state: &str) -> Vec<String> {
    let tables = explanation
        .coordinators
        .iter()
        .find(|tables| tables.state == state)
        .unwrap();
    tables
        .postprocessing
        .iter()
        .map(|row| format!("[{}]/notify({})", row.condition, row.notify))
        .collect()
}

fn nodes(explanation: &Explanation) -> Vec<String> {
    explanation
        .coordinators
        .iter()
        .map(|tables| format!("{}@{}", tables.state, tables.node))
        .collect()
}

#[test]
fn travel_solutions_has_the_tables_of_the_paper() {
    let travel = explained(TRAVEL);
    let events = explained(EVENTS);
    assert_eq!(
        pre(&travel, "plan_events"),
        ["ready(hire_bike) [true]", "ready(rent_car) [true]"]
    );
    assert_eq!(
        pre(&travel, "rent_car"),
        ["ready(book_hotel) ∧ ready(find_attractions) [!(hotel.district == sights.district)]"]
    );
    assert_eq!(
        post(&travel, "find_attractions"),
        ["[true]/notify(hire_bike)", "[true]/notify(rent_car)"]
    );
    let need = "found.exists(event, event.prepurchase)";
    assert_eq!(
        post(&events, "search_events"),
        [
            format!("[{need}]/notify(buy_tickets)"),
            format!("[!({need})]/notify(wrapper)")
        ]
    );
    assert!(travel.arbiters.is_empty());
}

#[test]
fn a_parallel_state_may_lead_straight_to_another() {
    let figure = explained(include_str!("figure5.yaml"));
    let others = ["s4", "s5", "s6"].map(|state| format!("[!(input.c1)]/notify({state})"));
    assert_eq!(post(&figure, "s1")[0], "[input.c1]/notify(s2)");
    assert_eq!(post(&figure, "s1")[1..], others);
    assert_eq!(
        pre(&figure, "s4"),
        ["(ready(s1) ∨ ready(s2)) ∧ ready(s3) [input.c2 && input.c3]"]
    );
    assert_eq!(
        pre(&figure, "s5"),
        ["(ready(s1) ∨ ready(s2)) ∧ ready(s3) [input.c2 && !(input.c3)]"]
    );
    assert_eq!(pre(&figure, "s6"), ["(ready(s1) ∨ ready(s2)) ∧ ready(s3) [input.c2]"]);
}

#[test]
fn an_edge_carries_only_what_is_read_before_it_is_written() {
    let chain = explained(
        "{service: s, output: '${ [z, kept] }', vars: {kept: 1}, states: {
            one: {call: a/one, with: '${ input.n }', as: x, next: two},
            two: {call: b/two, with: '${ x }', as: y, next: again},
            again: {call: c/again, as: x, next: last},
            last: {call: a/last, with: '${ [x, y] }', as: z}}}",
    );
    let carried: Vec<Vec<&String>> = chain
        .coordinators
        .iter()
        .map(|tables| tables.postprocessing[0].carries.iter().collect())
        .collect();
    assert_eq!(
        carried,
        [vec!["input"], vec!["x"], vec!["y"], vec!["x", "y"], vec!["z"]]
    );
}

#[test]
fn a_provider_gets_only_its_own_coordinators() {
    let plans = compile(&sound(TRAVEL), "agency", 1, &|_| false).plans;
    let airline = String::from_utf8(plans["airline"].encode()).unwrap();
    assert_eq!(Plan::decode(airline.as_bytes()).unwrap().coordinators.len(), 1);
    for foreign in ["district", "nights", "rent_car", "planner"] {
        assert!(!airline.contains(foreign), "{foreign} in {airline}");
    }
    assert_eq!(
        plans["airline"].peers().into_iter().collect::<Vec<_>>(),
        ["agency", "hotels"]
    );
}

#[test]
fn states_without_a_provider_stay_with_their_predecessor() {
    let flow = explained(
        "{service: s, on: [{signal: stop, to: end}], states: {
            one: {call: a/one, next: pause}, pause: {wait: 1s, next: route}, route: {next: count},
            count: {set: {i: 1}, next: ask}, ask: {receive: go}}}",
    );
    assert_eq!(
        nodes(&flow),
        ["wrapper@home", "one@a", "pause@a", "count@a", "ask@home"]
    );
}

#[test]
fn only_the_users_of_a_shared_variable_go_to_its_arbiter() {
    let flow = explained(
        "{service: s, output: '${ x }', states: {p: {next: after, parallel: {
            l: {states: {write: {call: a/w, as: x, next: free}, free: {call: c/f}}},
            r: {states: {read: {call: b/r, with: '${ x }', next: more}, more: {call: b/m, with: '${ x }'}}}}},
            after: {call: c/after, with: '${ x }'}}}",
    );
    assert_eq!(
        nodes(&flow),
        [
            "wrapper@home",
            "p@b",
            "write@b",
            "free@c",
            "read@b",
            "more@b",
            "after@c"
        ]
    );
    assert_eq!(flow.arbiters[0].reasons, ["they share the variable `x`"]);
}

#[test]
fn tables_stay_small_where_the_paper_s_would_explode() {
    let region = |n| {
        format!(
            "r{n}: {{states: {{a{n}: {{call: p/a, next: [{{when: input.x, to: b{n}}}, end]}}, b{n}: {{call: q/b}}}}}}"
        )
    };
    let regions: Vec<String> = (0..40).map(region).collect();
    let diamond = |n| {
        format!(
            "d{n}: {{next: [{{when: input.x, to: d{0}, set: {{v: {n}}}}}, d{0}]}}",
            n + 1
        )
    };
    let diamonds: Vec<String> = (0..200).map(diamond).collect();
    let text = format!(
        "{{service: s, states: {{p: {{parallel: {{{}}}, next: d0}}, {}, d200: {{call: r/z}}}}}}",
        regions.join(", "),
        diamonds.join(", ")
    );
    let bytes: usize = compile(&sound(&text), "home", 1, &|_| false)
        .plans
        .values()
        .map(|plan| plan.encode().len())
        .sum();
    assert!(bytes < 200_000, "{bytes}");
    assert!(explained(&text).to_string().lines().count() < 20_000);
}

#[test]
fn tables_with_a_step_that_is_not_there_are_refused() {
    let mut plan = compile(&sound(TRAVEL), "agency", 1, &|_| false)
        .plans
        .remove("airline")
        .unwrap();
    plan.steps.remove(0);
    assert!(Plan::decode(&plan.encode()).is_err());
}
