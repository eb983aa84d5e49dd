//! `play`: a conversation with the [`Player`], in JSON lines or in words.

use crate::cli::Play;
use crate::files;
use crate::output::{Shown, Usage, print, printable};
use crate::player::Player;
use crate::table::cell;
use anyhow::{Result, anyhow, bail};
use selfserv_language::data::{MAX_VALUE_BYTES, parse_exact, parse_value};
use selfserv_language::definition::Definition;
use selfserv_language::source::Diagnostics;
use serde_json::{Value, json};
use std::io::{BufRead, Read};
use std::path::Path;

const HELP: &str = "start STATE · complete STATE [JSON] · fail STATE TYPE · signal NAME [JSON] · timer STATE · add STATE JSON · close STATE · resolve STATE retry|skip|fail
Write STATE#2 for its second element. `complete` starts the state first if need be. Ctrl-D stops.";

type Parse = fn(&[u8]) -> Result<Value, String>;

pub fn play(arguments: &Play) -> Result<()> {
    let definition = definition_in(&arguments.file)?;
    if definition.is_set() {
        bail!(Usage(
            "this is a set of policies or rules, and `play` takes a definition".into()
        ));
    }
    let input = files::input(arguments.input.as_deref(), &definition)?;
    // A net checks its own as it begins.
    definition
        .input
        .iter()
        .filter(|_| definition.imported.is_none())
        .try_for_each(|schema| schema.validate(&input))
        .map_err(|violations| anyhow!(violations))?;
    let parse: Parse = if definition.imported.is_some() {
        parse_exact
    } else {
        parse_value
    };
    let mut player = Player::new(&definition, input, arguments.clock);
    let mut state = player.state();
    let mut stdin = std::io::stdin().lock();
    print(if arguments.json {
        state.to_string()
    } else {
        format!("{HELP}\n\n{}", in_words(&state))
    });
    while arguments.json || state["status"] == "running" {
        let mut line = Vec::new();
        if (&mut stdin)
            .take(MAX_VALUE_BYTES as u64 + 1)
            .read_until(b'\n', &mut line)?
            == 0
        {
            break;
        }
        if line.trim_ascii().is_empty() {
            continue;
        }
        let command = if arguments.json {
            json_of(&line, parse)
        } else {
            from_words(&String::from_utf8_lossy(&line), parse)
        };
        let before = (!arguments.json).then(|| player.clone());
        let obeyed = command.and_then(|command| {
            if !arguments.json
                && let Some(item) = command.get("complete").or(command.get("fail"))
            {
                // If it is running already, there is nothing to start.
                let is_running = state["running"]
                    .as_array()
                    .into_iter()
                    .flatten()
                    .any(|it| it["task"] == item["task"]);
                (!is_running)
                    .then(|| player.obey(&json!({"start": {"task": item["task"]}})))
                    .transpose()?;
            }
            player.obey(&command)
        });
        // In words, one command may be two.
        if let (Err(_), Some(before)) = (&obeyed, before) {
            player = before;
        }
        state = player.state();
        match (obeyed, arguments.json) {
            (Ok(()), false) => print(in_words(&state)),
            (Err(refusal), false) => print(printable(&refusal)),
            (obeyed, true) => {
                if let Some(refusal) = obeyed.err() {
                    state["refused"] = refusal.into();
                }
                print(&state);
            }
        }
    }
    if state.get("fault").is_some() {
        bail!(Shown)
    } else {
        Ok(())
    }
}

/// No service is called here, so a specification's tasks are all unbound, and speak XML.
fn definition_in(path: &Path) -> Result<Definition> {
    let source = files::source(path)?;
    let mut diagnostics = Diagnostics::default();
    if !source.is_xml() {
        return files::shown(&source, selfserv_language::load(&source)).map(|checked| checked.definition);
    }
    let definition = selfserv_yawl::import(&source, |bindings| *bindings = Default::default(), &mut diagnostics);
    files::shown(&source, (definition, diagnostics))
}

fn json_of(text: &[u8], parse: Parse) -> Result<Value, String> {
    parse(
        &files::json_or_xml(text)
            .map_err(|why| format!("that is {why}"))?
            .unwrap_or_default(),
    )
}

fn from_words(line: &str, parse: Parse) -> Result<Value, String> {
    let split = |text: &'_ str| -> (String, String) {
        let (word, rest) = text.trim().split_once(' ').unwrap_or((text.trim(), ""));
        (word.into(), rest.trim().into())
    };
    let (verb, rest) = split(line);
    let (subject, rest) = split(&rest);
    let item = match subject.split_once('#') {
        Some((task, number)) => {
            json!({"task": task, "instance": number.parse::<u64>().map_err(|_| format!("`{number}` is not a number"))?})
        }
        None => json!({"task": subject}),
    };
    Ok(match verb.as_str() {
        "signal" => json!({"signal": subject, "payload": json_of(rest.as_bytes(), parse)?}),
        "complete" => json!({"complete": item, "output": json_of(rest.as_bytes(), parse)?}),
        "resolve" => json!({"resolve": item, "decision": rest}),
        "add" => json!({"add": item, "element": json_of(rest.as_bytes(), parse)?}),
        "fail" => json!({"fail": item, "type": Some(rest).filter(|kind| !kind.is_empty())}),
        _ => json!({verb: item}),
    })
}

fn in_words(state: &Value) -> String {
    let mut lines = Vec::new();
    for (key, detail) in [
        ("enabled", ""),
        ("running", "input"),
        ("timers", "rule"),
        ("incidents", ""),
    ] {
        for item in state[key].as_array().into_iter().flatten() {
            let number = item["instance"]
                .as_u64()
                .filter(|number| *number > 1)
                .map_or(String::new(), |number| format!("#{number}"));
            let scope = item["scope"]
                .as_str()
                .filter(|scope| !scope.is_empty())
                .map_or(String::new(), |scope| format!("  in {scope}"));
            lines.push(
                format!(
                    "{key:8} {}{number}{scope}  {}",
                    cell(&item["task"]),
                    cell(&item[detail])
                )
                .trim_end()
                .to_owned(),
            );
        }
    }
    lines.extend(state.get("undone").map(|undone| format!("undone   {}", cell(undone))));
    lines.push(format!("data     {}", cell(&state["data"])));
    lines.extend(
        state
            .get("output")
            .or(state.get("fault"))
            .map(|outcome| format!("{}: {}", cell(&state["status"]), printable(&outcome.to_string()))),
    );
    lines.join("\n") + "\n"
}
