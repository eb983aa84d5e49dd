//! The commands and mesh files in `deploy/`, run as plain processes. Only their addresses and folders are changed.

use crate::cli::project;
use crate::harness::{Api, Mesh, Port, from_yaml, selfserv, until};
use crate::kafka::Cluster;
use crate::observing::Collector;
use rustix::process::Signal;
use selfserv_language::source::{Source, parse};
use serde_json::Value;
use std::collections::BTreeSet;
use std::fs;

const TOKEN: &str = "a-token-for-the-deploy-test";

struct Machine {
    mesh: Mesh,
    changes: Vec<(String, String)>,
    ports: Vec<Port>,
}

impl Machine {
    async fn new(addresses: &[&str]) -> Self {
        let mesh = Mesh::new("").await;
        let ports = addresses.iter().map(|_| Port::free()).collect::<Vec<_>>();
        let folders =
            ["/etc/selfserv", "/var/lib/selfserv"].map(|it| (it.to_owned(), mesh.path(&it[1..]).display().to_string()));
        let addresses = addresses
            .iter()
            .zip(&ports)
            .map(|(address, port)| ((*address).into(), port.address()));
        Self {
            changes: addresses
                .chain(folders)
                .chain([("0.0.0.0".into(), "127.0.0.1".into())])
                .collect(),
            mesh,
            ports,
        }
    }

    fn text(&self, file: &str) -> String {
        self.changes
            .iter()
            .fold(fs::read_to_string(project().join(file)).unwrap(), |text, (old, new)| {
                text.replace(old, new)
            })
    }

    fn yaml(&self, file: &str) -> Value {
        parse(&Source::new(file, self.text(file).as_bytes()), &mut Default::default())
            .expect(file)
            .to_json()
    }

    fn put(&self, path: &str, text: &str) {
        let path = self.mesh.path(path);
        fs::create_dir_all(path.parent().unwrap())
            .and_then(|()| fs::write(path, text))
            .unwrap();
    }

    fn run<'a>(&mut self, name: &str, arguments: impl Iterator<Item = &'a str>, environment: &[(&str, &str)]) {
        let mut command = selfserv(&self.mesh.path(""));
        command.args(arguments).envs(environment.iter().copied());
        self.mesh.spawn(name, command);
    }
}

fn words(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().unwrap().iter().map(|word| word.as_str().unwrap())
}

#[tokio::test]
async fn the_compose_file_takes_an_order_and_reports_its_spans() {
    let cluster = Cluster::new();
    let (collector, address) = Collector::start().await;
    let mut machine = Machine::new(&["shop:7400"]).await;
    let kafka = cluster.mesh("", &[]).await.file["kafka"].to_string();
    machine.changes.extend([
        (r#"{brokers: "kafka:9092"}"#.into(), kafka),
        ("collector:4318".into(), address),
    ]);
    machine.put("etc/selfserv/mesh.yaml", &machine.text("deploy/compose/mesh.yaml"));
    let compose = machine.yaml("deploy/compose/compose.yaml");
    for name in ["shop", "bank", "courier"] {
        let service = &compose["services"][name];
        let variables = service["environment"]
            .as_object()
            .unwrap()
            .iter()
            .map(|(name, value)| (name.as_str(), value.as_str().unwrap()));
        let variables: Vec<_> = variables
            .map(|(name, value)| (name, if value.starts_with("${") { TOKEN } else { value }))
            .collect();
        // Each container has a volume of its own.
        let arguments: Vec<String> = words(&service["command"])
            .map(|word| word.replace("/data", &format!("/{name}")))
            .collect();
        machine.run(name, arguments.iter().map(String::as_str), &variables);
        until("readiness", async || machine.mesh.log(name).contains("is ready")).await;
    }
    super::takes_an_order(&Api::at(machine.ports[0].address()).showing(TOKEN)).await;
    until("the spans", async || collector.spans().len() == 3).await;
}

/// Compose builds its services at once, and builds that write the same tag fail with "image already exists".
#[test]
fn the_compose_file_builds_each_tag_once() {
    let compose = from_yaml(&fs::read_to_string(project().join("deploy/compose/compose.yaml")).unwrap());
    let mut tags = BTreeSet::new();
    for (name, service) in compose["services"].as_object().unwrap() {
        if service.get("build").is_some() {
            let default_tag = format!("{}-{name}", compose["name"].as_str().unwrap());
            let tag = service["image"].as_str().map_or(default_tag, str::to_owned);
            assert!(tags.insert(tag), "`{name}` builds the tag of another service");
        }
    }
    assert_eq!(tags.len(), 3, "each node can be started alone");
}

#[tokio::test]
async fn the_stateful_set_takes_an_order_with_providers_under_systemd() {
    let mut machine = Machine::new(&[
        "api.shop.example:7400",
        "shop.example:7401",
        "bank.example:7411",
        "courier.example:7421",
    ])
    .await;
    let local = ["127.0.0.1:7400", "127.0.0.1:7401", "127.0.0.1:7411", "127.0.0.1:7421"];
    machine.changes.extend(
        local
            .iter()
            .zip(&machine.ports)
            .map(|(address, port)| ((*address).into(), port.address()))
            .collect::<Vec<_>>(),
    );
    machine.put(
        "mesh.yaml",
        &format!("tls: pki\n{}", machine.text("examples/starter/mesh.yaml")),
    );
    machine.mesh.tool(&["pki"]);
    machine.mesh.tool(&["bundle", "--out", "etc/selfserv"]);

    let unit = machine.text("deploy/systemd/selfserv@.service");
    let start = unit
        .lines()
        .find_map(|line| line.strip_prefix("ExecStart=/usr/local/bin/selfserv "))
        .unwrap();
    ["bank", "courier"]
        .iter()
        .for_each(|name| machine.run(name, start.replace("%i", name).split(' '), &[]));
    until("the providers", async || {
        ["bank", "courier"]
            .iter()
            .all(|name| machine.mesh.log(name).contains("is ready"))
    })
    .await;

    machine.put(
        "etc/selfserv/mesh/mesh.yaml",
        machine.yaml("deploy/kubernetes/configmap.yaml")["data"]["mesh.yaml"]
            .as_str()
            .unwrap(),
    );
    fs::rename(
        machine.mesh.path("etc/selfserv/shop/pki"),
        machine.mesh.path("etc/selfserv/pki"),
    )
    .unwrap();
    let container =
        machine.yaml("deploy/kubernetes/statefulset.yaml")["spec"]["template"]["spec"]["containers"][0].clone();
    machine.run(
        "shop",
        words(&container["args"]),
        &[("ADMIN_TOKEN", TOKEN), ("METRICS_TOKEN", "a-token-for-the-metrics")],
    );
    let shop = Api::trusting(machine.ports[0].address(), Some(&machine.mesh.path("pki/ca.pem")));
    super::takes_an_order(&shop.showing(TOKEN)).await;
    for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
        let asked = shop
            .try_send(
                "GET",
                container[probe]["httpGet"]["path"].as_str().unwrap(),
                &[("host", "10.1.2.3:7400")],
                "",
            )
            .await;
        assert_eq!(asked.unwrap().code, 200, "{probe}");
    }
    machine.mesh.send("shop", Signal::TERM);
    assert!(machine.mesh.exit_of("shop").await.success());
}
