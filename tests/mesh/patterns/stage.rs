//! Plays a pattern: the test answers one call at a time, and says exactly which calls are then open.

use super::providers::Providers;
use super::{files, folder};
use crate::harness::Mesh;
use selfserv_language::source::{self, Diagnostics, Source};
use serde_json::{Value, json};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_secs(60);
/// Time for a call that must not happen to show itself. No correct run depends on it.
const LULL: Duration = Duration::from_millis(100);

/// The nodes of the examples' mesh file, each in its own process, with their services bound to [`Providers`].
pub struct Stage {
    mesh: Mesh,
    providers: Providers,
}

impl Stage {
    pub async fn new() -> Self {
        let mut mesh = Mesh::new("").await;
        let providers = Providers::start().await;
        let example = Source::new("mesh.yaml", &std::fs::read(folder().join("mesh.yaml")).unwrap());
        let example = source::parse(&example, &mut Diagnostics::default()).unwrap().to_json();
        let addresses = mesh.file["nodes"].take();
        let nodes = example["nodes"].as_object().unwrap();
        for ((name, node), addresses) in nodes.iter().zip(addresses.as_object().unwrap().values()) {
            mesh.file["nodes"][name] = addresses.clone();
            for (service, _) in node["services"].as_object().into_iter().flatten() {
                mesh.file["nodes"][name]["services"][service] = json!({"http": providers.url(service)});
            }
        }
        mesh.start(&nodes.keys().map(String::as_str).collect::<Vec<_>>()).await;
        Self { mesh, providers }
    }

    /// Deploys the pattern with this number, starts it, and expects its first calls.
    pub async fn start(&self, number: usize, input: Value, open: &[&str]) -> Case<'_> {
        let file = files().swap_remove(number - 1);
        let deployed = self
            .mesh
            .home
            .deploy(&std::fs::read_to_string(folder().join(&file)).unwrap())
            .await;
        let path = format!("/v1/services/{}/instances", deployed["service"].as_str().unwrap());
        let trace = format!("{:032x}", fastrand::u128(1..));
        let parent = format!("00-{trace}-0000000000000001-01");
        let started = self
            .mesh
            .home
            .try_send("POST", &path, &[("traceparent", &parent)], input.to_string())
            .await;
        let started = started.unwrap();
        let id = started.json["id"]
            .as_str()
            .unwrap_or_else(|| panic!("{file}: {}", started.text))
            .into();
        let case = Case {
            stage: self,
            file,
            id,
            trace,
        };
        case.expect(open).await;
        case
    }

    /// Starts a pattern that begins with `order`, answers that, and expects the calls that follow.
    pub async fn order(&self, number: usize, input: Value, open: &[&str]) -> Case<'_> {
        let case = self.start(number, input, &["order"]).await;
        case.step("order", open).await;
        case
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        for node in self.mesh.file["nodes"]
            .as_object()
            .unwrap()
            .keys()
            .filter(|_| std::thread::panicking())
        {
            let log = std::fs::read_to_string(self.mesh.path(&format!("{node}.log")));
            eprintln!("--- {node}\n{}", log.unwrap_or_default());
        }
    }
}

/// One instance of a pattern.
pub struct Case<'a> {
    stage: &'a Stage,
    file: String,
    id: String,
    trace: String,
}

impl Case<'_> {
    pub fn open(&self) -> Vec<String> {
        self.stage.providers.open(&self.trace)
    }

    fn story(&self) -> String {
        format!(
            "{}, after the calls {:?}",
            self.file,
            self.stage.providers.seen(&self.trace)
        )
    }

    /// Waits until exactly these calls are open, and checks that it stays so.
    async fn settle(&self, open: &[&str]) {
        let mut open = open.to_vec();
        let deadline = Instant::now() + PATIENCE;
        open.sort_unstable();
        while self.open() != open && Instant::now() < deadline {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        tokio::time::sleep(LULL).await;
        assert_eq!(self.open(), open, "{}", self.story());
    }

    /// The instance still runs, with exactly these calls open.
    pub async fn expect(&self, open: &[&str]) {
        self.settle(open).await;
        assert_eq!(
            self.stage.mesh.home.status(&self.id).await,
            "running",
            "{}",
            self.story()
        );
    }

    pub fn answer(&self, call: &str) {
        assert!(
            self.stage.providers.answer(&self.trace, call),
            "`{call}` is not open in {}",
            self.story()
        );
    }

    /// Answers a call. An open call that is then missing from `open` must have been aborted.
    pub async fn step(&self, call: &str, open: &[&str]) {
        self.answer(call);
        self.expect(open).await;
    }

    /// Answers these calls, of which each is the only one open after the one before, and gives the output.
    pub async fn finish(&self, calls: &[&str]) -> Value {
        for pair in calls.windows(2) {
            self.step(pair[0], &pair[1..]).await;
        }
        self.answer(calls[calls.len() - 1]);
        self.ended("completed").await["output"].take()
    }

    /// The instance ends so, with no call left open.
    pub async fn ended(&self, status: &str) -> Value {
        let instance = self.stage.mesh.home.end(&self.id).await;
        assert_eq!(instance["status"], status, "{}: {instance}", self.story());
        self.settle(&[]).await;
        instance
    }

    pub async fn signal(&self, name: &str, payload: Value) {
        self.stage.mesh.home.signal(&self.id, name, payload).await;
    }

    /// Posts to a path under the instance, and gives the status code.
    pub async fn post(&self, path: &str, body: &str) -> u16 {
        self.stage
            .mesh
            .home
            .post(&format!("/v1/instances/{}/{path}", self.id), body.to_owned())
            .await
            .code
    }

    pub async fn add(&self, state: &str, element: &str) -> bool {
        let code = self
            .post(&format!("states/{state}/elements"), &json!(element).to_string())
            .await;
        assert!(code < 300 || code == 409, "{code} in {}", self.story());
        code < 300
    }

    /// The traced statuses of a state's calls, sorted.
    pub async fn statuses(&self, state: &str) -> Value {
        let rows = format!("executions where instance = '{}' and state = '{state}'", self.id);
        self.stage
            .mesh
            .home
            .rows(&format!("select group_concat(status, ' ' order by status) from {rows}"))
            .await[0][0]
            .take()
    }
}
