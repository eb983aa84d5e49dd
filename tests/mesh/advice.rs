//! The six restructuring patterns: mined from real traces, rewritten, and run again.

use crate::harness::{Mesh, Reply, until};
use crate::traces::places;
use serde_json::{Value, json};

const INSTANCES: u64 = 3;

/// Runs a definition whose services answer by a script, and counts what it costs.
struct Trial {
    mesh: Mesh,
    /// For each service, whether each of its calls in an instance fails. Further calls succeed.
    script: &'static [(&'static str, &'static [bool])],
}

#[derive(Debug, PartialEq)]
struct Outcome {
    output: Value,
    calls: usize,
    undos: usize,
}

/// `task(name)` stands for the keys of a call that can be undone, and whose result is kept.
fn expand(definition: &str) -> String {
    let mut pieces = definition.split("task(");
    let head = pieces.next().unwrap().to_owned();
    pieces
        .map(|piece| piece.split_once(')').unwrap())
        .fold(head, |text, (name, rest)| {
            let node = ["a", "b", "c"][name.len() % 3];
            format!(
                "{text}call: {node}/{name}, with: {{did: {name}}}, as: {name}, undo: {{call: {node}/un{name}}}{rest}"
            )
        })
}

impl Trial {
    async fn run(&self, has_faults: bool) -> Outcome {
        self.mesh.services.take_story();
        for (service, fails) in self.script.iter().filter(|_| has_faults) {
            let replies = fails
                .iter()
                .map(|fails| if *fails { Reply::fault("busy") } else { Reply::default() });
            self.mesh
                .services
                .script(service, replies.chain([Reply::default()]).collect::<Vec<_>>());
        }
        let id = self.mesh.home.start(json!({"by_air": true})).await;
        // Where `pay` runs beside `hotel`, it pauses until that stands, so that there is always as much to undo.
        let home = &self.mesh.home;
        let standing = format!(
            "select sum(iif(kind = 'call', 1, -1)) from executions where instance = '{id}' and state = 'hotel'"
        );
        until("the end", async || {
            if places(home, &id).await.contains(&"pause receiving home".into())
                && home.rows(&standing).await[0][0].as_i64() > Some(0)
            {
                home.signal(&id, "booked", json!(null)).await;
            }
            home.status(&id).await != "running"
        })
        .await;
        let output = home.output(&id).await;
        let trace = self.mesh.home.get(&format!("/v1/instances/{id}/trace")).await.json;
        let count = |kind: &str| {
            trace["executions"]
                .as_array()
                .unwrap()
                .iter()
                .filter(|it| it["kind"] == kind)
                .count()
        };
        Outcome {
            output,
            calls: count("call"),
            undos: count("undo"),
        }
    }

    async fn run_with_faults(&self) -> Outcome {
        for _ in 1..INSTANCES {
            self.run(true).await;
        }
        self.run(true).await
    }

    fn advise(&self, options: &[&str]) -> String {
        self.mesh
            .tool(&[&["advise", "s", "--server", &self.mesh.home.address], options].concat())
    }

    /// On the latest version.
    fn advice(&self, threshold: u64) -> Vec<Value> {
        let answer = self.advise(&["--json", "--threshold", &threshold.to_string()]);
        serde_json::from_str::<Value>(&answer).unwrap()["advice"]
            .as_array()
            .unwrap()
            .clone()
    }

    /// Checks the advice, which promises to save `[undos, calls]` in each instance, and that following it does.
    async fn expect(&self, definition: &str, id: &str, saved: [usize; 2]) -> Value {
        self.mesh.home.deploy(definition).await;
        let smooth = self.run(false).await;
        let before = self.run_with_faults().await;
        let [advice] = self.advice(INSTANCES).try_into().unwrap();
        assert!(self.advice(INSTANCES + 1).is_empty() && self.advise(&[]).starts_with(id));
        let [undos, calls] = saved.map(|count| count as u64 * INSTANCES);
        let found = [
            "id",
            "frequency",
            "instances",
            "faults",
            "needless_undos",
            "needless_calls",
        ]
        .map(|key| &advice[key]);
        assert_eq!(json!(found), json!([id, 3, 3, ["busy"], undos, calls]));

        let file = format!("{}.yaml", fastrand::u64(..));
        self.advise(&["--show", id, "--out", &file]);
        assert!(self.mesh.tool(&["check", &file]).contains("ok, sound"));
        let text = std::fs::read_to_string(self.mesh.path(&file)).unwrap();
        self.mesh.home.deploy(&text).await;
        assert_eq!(self.run(false).await, smooth, "{text}");
        let expected = Outcome {
            undos: before.undos - saved[0],
            calls: before.calls - saved[1],
            ..before
        };
        assert_eq!(self.run_with_faults().await, expected, "{text}");
        assert_eq!(self.advice(1), [Value::Null; 0], "{text}");
        advice
    }
}

async fn trial(definitions: &[&str], script: &'static [(&str, &[bool])]) -> Trial {
    let mut mesh = Mesh::new(&definitions.concat()).await;
    mesh.start(&crate::harness::NODES).await;
    Trial { mesh, script }
}

#[tokio::test]
async fn sequential_splits() {
    let lower = expand(
        r#"
service: s
output: ["${ flight }", "${ hotel }", "${ pay }"]
states:
  booking:
    states:
      flight: {task(flight), next: hotel}
      hotel: {task(hotel), next: pay}
      pay: {task(pay)}
    on: [{fault: busy, do: [{retry: 2}, rollback]}]
"#,
    );
    // A fault at the start wastes work when there are earlier elements.
    let upper = expand(
        r#"
service: s
output: "${ legs }"
states:
  booking:
    each: {in: "[1, 2]", as: leg, concurrency: 1}
    states:
      pay: {task(pay), next: flight}
      flight: {task(flight), next: hotel}
      hotel: {task(hotel)}
    result: ["${ leg }", "${ hotel }"]
    as: legs
    on: [{fault: busy, do: [{retry: {times: 2, delay: 200ms}}]}]
"#,
    );
    let trial = trial(&[&lower, &upper], &[("pay", &[true, true])]).await;
    let advice = trial.expect(&lower, "lower_sequential_split:booking:pay", [4, 4]).await;
    assert!(advice["needless_ms"].as_i64() > Some(0));

    // Retries that do not help are not made twice over.
    trial.mesh.services.take_story();
    trial.mesh.services.script("pay", [Reply::fault("busy")]);
    assert_eq!(trial.mesh.home.fault(json!({})).await["type"], "busy");
    assert_eq!(
        trial.mesh.services.take_story(),
        "flight hotel pay pay pay unhotel unflight"
    );

    let trial = Trial {
        script: &[("pay", &[false, true])],
        ..trial
    };
    trial.expect(&upper, "upper_sequential_split:booking:pay", [3, 3]).await;
}

#[tokio::test]
async fn parallel_and_alternative_splits() {
    let regions = expand(
        r#"
service: s
output: ["${ hotel }", "${ pay }"]
states:
  trip:
    parallel:
      stay: {states: {hotel: {task(hotel)}}}
      money: {states: {pause: {receive: booked, next: pay}, pay: {task(pay)}}}
    on: [{fault: busy, do: [{retry: 1}]}]
"#,
    );
    let graph = expand(
        r#"
service: s
output: ["${ hotel }", "${ pay }", "${ mail }"]
on: [{fault: any, do: [{retry: 1}]}]
states:
  flight: {task(flight), split: and, next: [hotel, pause]}
  hotel: {task(hotel), next: mail}
  pause: {receive: booked, next: pay}
  pay: {task(pay), ensures: "result != null", next: mail}
  mail: {task(mail), join: and}
"#,
    );
    let choice = expand(
        r#"
service: s
output: ["${ hotel }", "${ pay }", "${ train }", "${ mail }"]
states:
  trip:
    states:
      hotel: {task(hotel), next: [{when: input.by_air, to: pay}, train]}
      pay: {task(pay), next: mail}
      train: {task(train), next: mail}
      mail: {task(mail)}
    on: [{fault: busy, do: [{retry: 1}]}]
"#,
    );
    let trial = trial(&[&regions, &graph, &choice], &[("pay", &[true])]).await;
    trial.expect(&regions, "parallel_split:trip:pay", [1, 1]).await;
    trial.expect(&graph, "parallel_split:wrapper:pay", [2, 2]).await;
    trial.expect(&choice, "alternative_split:trip:pay", [1, 1]).await;
}

#[tokio::test]
async fn sequential_merges() {
    let back = expand(
        r#"
service: s
output: ["${ quote }", "${ pay }", "${ mail }"]
states:
  order: {task(order), next: pricing}
  pricing: {states: {quote: {task(quote)}}, next: paying}
  paying:
    states: {hold: {task(hold), next: pay}, pay: {task(pay)}}
    on: [{fault: busy, do: [{back: {to: order, times: 2}}, rollback]}]
    next: mail
  mail: {task(mail)}
"#,
    );
    let enclosing = expand(
        r#"
service: s
output: ["${ quote }", "${ pay }"]
on: [{fault: busy, do: [{retry: 1}]}]
states:
  order: {task(order), next: pricing}
  pricing: {states: {quote: {task(quote)}}, next: paying}
  paying:
    states: {hold: {task(hold), next: pay}, pay: {task(pay)}}
    on: [{fault: busy, do: [{retry: 1}]}]
"#,
    );
    let trial = trial(&[&back, &enclosing], &[("pay", &[true])]).await;
    trial.expect(&back, "sequential_merge:paying:pricing", [0, 0]).await;

    // Here `pay` fails until there is a new quote, so the retry of `paying` alone is saved too.
    let trial = Trial {
        script: &[("pay", &[true, true])],
        ..trial
    };
    trial.mesh.home.deploy(&enclosing).await;
    let before = trial.run_with_faults().await;
    let id = "sequential_merge:wrapper:paying:pricing";
    let [advice] = trial.advice(1).try_into().unwrap();
    assert_eq!(
        json!(["id", "frequency", "needless_undos", "needless_calls"].map(|key| &advice[key])),
        json!([id, 3, 6, 9])
    );
    trial.mesh.home.deploy(&trial.advise(&["--show", id])).await;
    let trial = Trial {
        script: &[("pay", &[true])],
        ..trial
    };
    let after = trial.run(true).await;
    assert_eq!(
        after,
        Outcome {
            undos: before.undos - 2,
            calls: before.calls - 3,
            ..before
        }
    );
    assert_eq!(
        trial.mesh.services.take_story(),
        "order quote hold pay unhold unquote quote hold pay"
    );
}

#[tokio::test]
async fn parallel_merges() {
    let named = expand(
        r#"
service: s
output: ["${ hotel }", "${ pay }", "${ tour }"]
states:
  trip:
    parallel:
      stay: {states: {lodging: {states: {hotel: {task(hotel)}}}}}
      sights: {states: {tour: {task(tour)}}}
      money: {states: {paying: {states: {pause: {receive: booked, next: pay}, pay: {task(pay)}}}}}
    on: [{fault: busy, do: [{undo: lodging}, {redo: lodging}, {retry: 1}]}]
"#,
    );
    let back = expand(
        r#"
service: s
output: ["${ hotel }", "${ pay }", "${ mail }"]
states:
  fork: {split: and, next: [lodging, paying]}
  lodging: {states: {hotel: {task(hotel)}}, next: mail}
  paying:
    states: {pause: {receive: booked, next: pay}, pay: {task(pay)}}
    on: [{fault: busy, do: [{back: fork}]}]
    next: mail
  mail: {task(mail), join: and}
"#,
    );
    let trial = trial(&[&named, &back], &[("pay", &[true])]).await;
    trial.expect(&named, "parallel_merge:trip:paying:lodging", [2, 2]).await;
    trial.expect(&back, "parallel_merge:paying:lodging", [0, 0]).await;
}
