//! The words on a chart. They keep close to those of the language.

use super::Mark;
use crate::text;
use selfserv_language::data::{Piece, Template, format_duration};
use selfserv_language::definition::{Action, Each, Join, Kind, ROOT, Rule, State, StateId, Target, Transition};
use selfserv_language::tables::{Assignments, Event, Growth, Pause, SplitMode};

const MARK_COLUMNS: usize = 28;

pub fn detail(state: &State) -> Option<String> {
    Some(match &state.kind {
        Kind::Call(call) if call.brief.is_some() => format!("a person at {}", call.node),
        Kind::Call(call) => format!("{}/{}", call.node, call.service),
        Kind::Wait(Pause::For(time)) => format!("wait {}", template(time)),
        Kind::Wait(Pause::Until(time)) => format!("wait until {}", template(time)),
        Kind::Receive { signal, buffered: true } => format!("receive {signal}"),
        Kind::Receive {
            signal,
            buffered: false,
        } => format!("receive {signal}, unbuffered"),
        Kind::Set(assignments) => set(assignments),
        Kind::Fail(fault) => format!("fail {}", fault_type(fault)),
        _ => return None,
    })
}

pub fn join(join: Join) -> Option<String> {
    Some(match join {
        Join::Xor => return None,
        Join::And => "AND".into(),
        Join::Or => "OR".into(),
        Join::First {
            count,
            cancels_rest: false,
        } => format!("first {count}"),
        Join::First {
            count,
            cancels_rest: true,
        } => format!("first {count}, cancel"),
        Join::Threads(count) => format!("{count} threads"),
    })
}

pub fn split(split: SplitMode) -> Option<&'static str> {
    match split {
        SplitMode::Xor => None,
        SplitMode::And => Some("AND"),
        SplitMode::Or => Some("OR"),
    }
}

pub fn marks(state: &State) -> Vec<Mark> {
    let whole = |full: String| Mark {
        short: text::shorten(&full, MARK_COLUMNS),
        full,
    };
    let word = |word: &str, rest: String| Mark {
        short: word.into(),
        full: format!("{word} {rest}"),
    };
    let locks = (!state.locks.is_empty()).then(|| list(state.locks.iter().map(|lock| lock.text.as_str())));
    let marks = [
        state.each.as_ref().map(each),
        state.repeat_while.as_ref().map(|test| whole(format!("while {test}"))),
        state.repeat_until.as_ref().map(|test| whole(format!("until {test}"))),
        state
            .timeout
            .map(|time| whole(format!("timeout {}", format_duration(time)))),
        locks.map(|locks| whole(format!("lock {locks}"))),
        state.requires.as_ref().map(|test| word("requires", test.to_string())),
        state.ensures.as_ref().map(|test| word("ensures", test.to_string())),
        state
            .undo
            .as_ref()
            .map(|undo| word("undo", format!("{}/{}", undo.call.node, undo.call.service))),
    ];
    marks.into_iter().flatten().collect()
}

fn each(each: &Each) -> Mark {
    let first = each
        .bounds
        .threshold
        .as_ref()
        .map(|count| format!(", first {}", template(count)));
    let dynamic = if each.bounds.growth == Growth::Fixed {
        ""
    } else {
        ", dynamic"
    };
    let options = first.unwrap_or_default() + dynamic;
    Mark {
        short: text::shorten(&format!("each {}{options}", each.item), MARK_COLUMNS),
        full: format!("each {} in {}{options}", each.item, template(&each.items)),
    }
}

pub fn notes(state: &State, states: &[State]) -> Vec<String> {
    let mut notes = Vec::new();
    let ties = [
        ("during", state.during.as_slice()),
        ("cancels", &state.cancels),
        ("completes", &state.completes),
        ("closes", &state.closes),
    ];
    for (word, ids) in ties.into_iter().filter(|(_, ids)| !ids.is_empty()) {
        let written = ids
            .iter()
            .map(|id| &states[*id])
            .filter(|it| !matches!(it.kind, Kind::Pass));
        notes.push(format!("{word} {}", list(written.map(|it| it.name.text.as_str()))));
    }
    // An edge says all there is to say about a bare `goto`. The top level and inline states have no edges.
    let has_edges = state.parent.is_some() && !state.inline;
    let rules = state
        .rules
        .iter()
        .filter(|rule| !(has_edges && matches!(rule.actions[..], [Action::Goto(_)])));
    notes.extend(rules.map(|rule| {
        let on = if rule.event.is_timer() { "" } else { "on " };
        let when = rule
            .when
            .as_ref()
            .map(|when| format!(" (if {when})"))
            .unwrap_or_default();
        format!(
            "{on}{} → {}{when}",
            event(&rule.event),
            actions(&rule.actions, state, states)
        )
    }));
    let sets = state
        .policies
        .iter()
        .map(|policies| &policies.sets)
        .filter(|sets| !sets.is_empty());
    notes.extend(sets.map(|sets| format!("policies {}", list(sets.iter().map(|set| set.text.as_str())))));
    notes.extend(state.governance().map(|it| format!("rules {}", it.set)));
    notes
}

pub fn policy_rule(rule: &Rule, states: &[State]) -> String {
    // A rule's `requires` has become a jump over all its actions.
    let (requires, rest) = match &rule.actions[..] {
        [Action::Jump { unless: Some(test), to }, rest @ ..] if *to > rest.len() => (Some(test), rest),
        all => (None, all),
    };
    let tests: Vec<String> = rule.when.iter().chain(requires).map(ToString::to_string).collect();
    let actions = actions(rest, &states[ROOT], states);
    if tests.is_empty() {
        actions
    } else {
        format!("{actions} (if {})", tests.join(", and "))
    }
}

pub fn transition(next: &Transition) -> Option<String> {
    let parts = [
        next.when.as_ref().map(ToString::to_string),
        next.otherwise.then(|| "otherwise".into()),
        (next.threads > 1).then(|| format!("{} threads", next.threads)),
        (!next.set.is_empty()).then(|| set(&next.set)),
    ];
    let parts: Vec<String> = parts.into_iter().flatten().collect();
    (!parts.is_empty()).then(|| parts.join(" · "))
}

pub fn event(event: &Event) -> String {
    match event {
        Event::Signal(name) => format!("signal {name}"),
        Event::At(time) => format!("timer {time}"),
        Event::After(delay) => format!("after {}", format_duration(*delay)),
        Event::Fault(types) if types == &["any"] => "any fault".into(),
        Event::Fault(types) => types.join(", "),
    }
}

pub fn trigger(rule: &Rule) -> String {
    event(&rule.event) + &rule.when.as_ref().map(|when| format!(" if {when}")).unwrap_or_default()
}

fn actions(actions: &[Action], owner: &State, states: &[State]) -> String {
    let name = |id: &StateId| &states[*id].name.text;
    let target = |to: Target| match to {
        Target::State(id) => states[id].name.text.as_str(),
        Target::Exit => "exit",
        Target::End | Target::Unknown => "end",
    };
    let mut line = String::new();
    let mut separator = "";
    for action in actions {
        let words = match action {
            // These two are the start and the end of a case of `switch`.
            Action::Jump { unless: Some(test), .. } => {
                line += &format!("{separator}if {test}:");
                separator = " ";
                continue;
            }
            Action::Jump { unless: None, .. } => {
                separator = "; ";
                continue;
            }
            // A `goto` with several targets leads to a fork that has its owner's name.
            Action::Goto(Target::State(id)) if states[*id].name == owner.name && !std::ptr::eq(&states[*id], owner) => {
                format!("goto {}", list(states[*id].next.iter().map(|next| target(next.to))))
            }
            Action::Goto(to) => format!("goto {}", target(*to)),
            Action::Back { checkpoint, .. } => format!("back {checkpoint}"),
            Action::Retry(retry) => format!("retry {}", retry.times),
            Action::Set(assignments) => set(assignments),
            Action::Raise(Some(fault)) => format!("raise {}", fault_type(fault)),
            Action::Undo(Some(id)) => format!("undo {}", name(id)),
            Action::Redo { state, .. } => format!("redo {}", name(state)),
            _ => action.name().into(),
        };
        line.extend([separator, &words]);
        separator = ", ";
    }
    line
}

fn set(assignments: &Assignments) -> String {
    format!("set {}", list(assignments.iter().map(|(name, _)| name.as_str())))
}

fn fault_type(fault: &Template) -> String {
    let Template::Map(entries) = fault else {
        return template(fault);
    };
    entries
        .iter()
        .find(|(key, _)| key == "type")
        .map(|(_, kind)| template(kind))
        .unwrap_or_default()
}

fn template(value: &Template) -> String {
    let piece = |piece: &Piece| match piece {
        Piece::Plain(text) => text.clone(),
        Piece::Expression(expression) => format!("${{ {expression} }}"),
    };
    match value {
        Template::Literal(value) => value.as_str().map_or_else(|| value.to_string(), Into::into),
        Template::Value(expression) => expression.to_string().trim().into(),
        Template::Text(pieces) => pieces.iter().map(piece).collect(),
        Template::List(items) => format!("a list of {}", items.len()),
        Template::Map(_) => "a map".into(),
    }
}

fn list<'a>(names: impl Iterator<Item = &'a str>) -> String {
    names.collect::<Vec<_>>().join(", ")
}
