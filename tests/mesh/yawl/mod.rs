//! YAWL specifications: the engine's rules in `play`, bad files, and specifications on real nodes.

pub mod data;
mod flow;
mod mistakes;
mod on_nodes;
mod people;
mod worklets;

use crate::harness::selfserv;
use serde_json::{Value, json};
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Stdio};

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;")
}

/// Flows are separated by `;`. Each is a target, then perhaps `at N`, `default`, and `if PREDICATE`.
fn flows(all: &str) -> String {
    let flow = |flow: &str| {
        let (head, predicate) = flow
            .split_once(" if ")
            .map_or((flow, None), |(head, it)| (head, Some(it)));
        let words: Vec<&str> = head.split_whitespace().collect();
        let ordering = words
            .iter()
            .position(|word| *word == "at")
            .map_or(String::new(), |at| format!(r#" ordering="{}""#, words[at + 1]));
        let predicate = predicate.map_or(String::new(), |it| {
            format!("<predicate{ordering}>{}</predicate>", escaped(it))
        });
        let default = if words.contains(&"default") {
            "<isDefaultFlow/>"
        } else {
            ""
        };
        format!(
            r#"<flowsInto><nextElementRef id="{}"/>{predicate}{default}</flowsInto>"#,
            words[0]
        )
    };
    all.split(';').map(flow).collect()
}

fn condition(id: &str, to: &str) -> String {
    format!("<condition id=\"{id}\">{}</condition>\n", flows(to))
}

/// `head` is its id, its join and its split.
fn empty(head: &str, to: &str, rest: &str) -> String {
    let [id, join, split] = head.split(' ').collect::<Vec<_>>()[..] else {
        panic!("{head}")
    };
    format!(
        "<task id=\"{id}\">{}<join code=\"{join}\"/><split code=\"{split}\"/>{rest}</task>\n",
        flows(to)
    )
}

/// Its decomposition has its own id.
fn task(head: &str, to: &str, rest: &str) -> String {
    empty(
        head,
        to,
        &format!(r#"{rest}<decomposesTo id="{}"/>"#, head.split(' ').next().unwrap()),
    )
}

fn cancels(id: &str) -> String {
    format!(r#"<removesTokens id="{id}"/>"#)
}

/// `kind` is `starting` or `completed`.
fn mappings(kind: &str, all: &[(&str, &str)]) -> String {
    let mapping = |(to, query): &(&str, &str)| {
        format!(
            r#"<mapping><expression query="{}"/><mapsTo>{to}</mapsTo></mapping>"#,
            escaped(query)
        )
    };
    format!(
        "<{kind}Mappings>{}</{kind}Mappings>",
        all.iter().map(mapping).collect::<String>()
    )
}

/// `head` is its element, its name and its type.
fn variable(head: &str, rest: &str) -> String {
    let [kind, name, of] = head.split(' ').collect::<Vec<_>>()[..] else {
        panic!("{head}")
    };
    format!("<{kind}><name>{name}</name><type>{of}</type>{rest}</{kind}>\n")
}

fn initial(value: &str) -> String {
    format!("<initialValue>{}</initialValue>", escaped(value))
}

/// It goes from `in` to `out`, and is the root if it is called `Net`.
fn net(id: &str, variables: &[String], first: &str, elements: &[String]) -> String {
    format!(
        "<decomposition id=\"{id}\" isRootNet=\"{}\">{}<processControlElements>\n<inputCondition id=\"in\">{}</inputCondition>\n{}<outputCondition id=\"out\"/></processControlElements></decomposition>\n",
        id == "Net",
        variables.concat(),
        flows(first),
        elements.concat()
    )
}

fn work(id: &str, parameters: &[String]) -> String {
    format!("<decomposition id=\"{id}\">{}</decomposition>\n", parameters.concat())
}

/// A decomposition that is used and not given has no parameters.
pub fn specification(parts: &[String]) -> String {
    let mut body = parts.concat();
    for id in body
        .clone()
        .split(r#"<decomposesTo id=""#)
        .skip(1)
        .map(|rest| rest.split('"').next().unwrap())
    {
        if !body.contains(&format!(r#"<decomposition id="{id}""#)) {
            body += &work(id, &[]);
        }
    }
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<specificationSet xmlns=\"http://www.yawlfoundation.org/yawlschema\" version=\"4.0\">\n<specification uri=\"s.yawl\">\n{body}</specification></specificationSet>\n"
    )
}

/// One case in `selfserv play`.
struct Case {
    process: Child,
    lines: BufReader<ChildStdout>,
    state: Value,
    _folder: tempfile::TempDir,
}

impl Case {
    fn of(parts: &[String]) -> Self {
        Self::begin(specification(parts).as_bytes(), &[])
    }

    fn begin(file: &[u8], options: &[&str]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("s.yawl"), file).unwrap();
        let mut command = selfserv(folder.path());
        command
            .args(["play", "s.yawl", "--json"])
            .args(options)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::null());
        let mut process = command.spawn().unwrap();
        let mut case = Self {
            lines: BufReader::new(process.stdout.take().unwrap()),
            process,
            state: Value::Null,
            _folder: folder,
        };
        case.listen();
        case
    }

    fn listen(&mut self) -> &mut Self {
        let mut line = String::new();
        self.lines.read_line(&mut line).unwrap();
        self.state = serde_json::from_str(&line).unwrap();
        assert_eq!(self.state["refused"], Value::Null);
        self
    }

    fn ask(&mut self, command: impl std::fmt::Display) -> &mut Self {
        writeln!(self.process.stdin.as_mut().unwrap(), "{command}").unwrap();
        self.listen()
    }

    fn start(&mut self, task: &str) -> &mut Self {
        self.ask(json!({"start": {"task": task}}))
    }

    /// `task#2` is its second instance. `output` is what goes inside the document.
    fn complete(&mut self, task: &str, output: &str) -> &mut Self {
        let (task, instance) = task
            .split_once('#')
            .map_or((task, 1), |(task, number)| (task, number.parse().unwrap()));
        self.ask(
            json!({"complete": {"task": task, "instance": instance}, "output": format!("<{task}>{output}</{task}>")}),
        )
    }

    fn finish(&mut self, task: &str, output: &str) -> &mut Self {
        self.start(task).complete(task, output)
    }

    /// The enabled tasks, and after a `|` the running ones. Or else how it has ended.
    fn shown(&self) -> String {
        let names = |key: &str| {
            self.state[key]
                .as_array()
                .unwrap()
                .iter()
                .map(|it| it["task"].as_str().unwrap())
                .collect::<Vec<_>>()
                .join(" ")
        };
        match self.state["status"].as_str().unwrap() {
            "running" => format!("{} | {}", names("enabled"), names("running"))
                .trim()
                .trim_end_matches(" |")
                .into(),
            ended => ended.into(),
        }
    }

    fn inputs(&self) -> Vec<&str> {
        self.state["running"]
            .as_array()
            .unwrap()
            .iter()
            .map(|it| it["input"].as_str().unwrap())
            .collect()
    }

    fn data(&self) -> &str {
        self.state["data"].as_str().unwrap()
    }

    fn fault(&self) -> &str {
        self.state["fault"]["message"]
            .as_str()
            .unwrap_or_else(|| panic!("{}", self.state))
    }
}

impl Drop for Case {
    fn drop(&mut self) {
        let _ = self.process.kill().and_then(|()| self.process.wait());
    }
}
