//! The worklist. Lists come from the repository. An item's form and data, and all that is done to it, are its partition's.

use super::access::Caller;
use super::extract::bad_request;
use super::traces::{Parameters, arguments};
use crate::mesh::Role;
use crate::node::Node;
use crate::problem::{Problem, ProblemKind};
use crate::worker::{Ask, PartitionHandle, Request};
use selfserv_language::data::parse_value;
use selfserv_language::source::closest;
use selfserv_proto::replica::{ForwardedRequest, forwarded_request};
use selfserv_proto::work::{Actor, Habit, Item, Order, Sheet, item::Status};
use selfserv_tracestore::Queue;
use selfserv_worklist::{ACTIONS, Brief, may_oversee, may_see, open_actions};
use selfserv_wrapper::Command;
use serde::Deserialize;
use serde_json::{Value, json};
use std::time::Duration;
use tokio::time::{Instant, sleep};

/// How long a start waits to hear whether it has won its deferred choice. After that the item shows as `starting`.
const CHOICE_TIME: Duration = Duration::from_secs(5);
const MAX_MESSAGE_CHARACTERS: usize = 1000;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Details {
    to: Value,
    keep: bool,
    form: Option<Value>,
    decision: Option<String>,
    message: String,
}

fn instance_of(item: &str) -> &str {
    item.split('-').next().unwrap_or(item)
}

fn no_such_item(id: &str) -> Problem {
    ProblemKind::NotFound.because(format!("there is no item `{id:.64}`, or it is not for you to see"))
}

impl PartitionHandle {
    pub(super) async fn sheet(&self, instance: String, item: String) -> Result<Option<Sheet>, Problem> {
        let (answer, answered) = tokio::sync::oneshot::channel();
        let _ = self.requests.send(Request::Sheet(instance, item, answer));
        answered.await.map_err(|_| Problem::stopping())
    }
}

impl Node {
    /// `named` is who the request says it is. Only a node with no tokens takes its word.
    pub(super) fn actor(&self, caller: Option<&Caller>, named: Option<&str>) -> Result<Actor, Problem> {
        let own = caller
            .filter(|caller| caller.roles.contains(&Role::Work))
            .map(|caller| caller.name.as_str());
        if caller.is_some() && named.is_some_and(|named| own != Some(named)) {
            return Err(ProblemKind::Forbidden.because("on a node with tokens, each person shows their own"));
        }
        let Some(id) = own.or(named) else {
            return Ok(Actor {
                name: caller.map_or("anonymous", |it| &it.name).into(),
                is_person: false,
                is_administrator: true,
            });
        };
        let person = self
            .parts
            .config
            .people
            .get(id)
            .ok_or_else(|| bad_request(format!("`{}` has no person `{id:.64}`", self.name())))?;
        Ok(Actor {
            name: id.into(),
            is_person: true,
            is_administrator: person.privileges.contains(&"administer"),
        })
    }

    /// Attributes may be private, so only an administrator sees them.
    pub(super) fn people(&self, actor: &Actor) -> Value {
        let shown = |person| {
            let mut person = json!(person);
            person
                .as_object_mut()
                .filter(|_| !actor.is_administrator)
                .map(|fields| fields.remove("attributes"));
            person
        };
        json!({"people": self.parts.config.people.all().map(shown).collect::<Vec<_>>()})
    }

    pub(super) async fn worklist(&self, actor: Actor, parameters: Parameters) -> Result<Value, Problem> {
        let people = &self.parts.config.people;
        let name = actor.name.clone();
        let mut queues = Vec::new();
        if actor.is_person {
            let team: Vec<String> = people
                .all()
                .filter(|it| people.is_under(&it.id, &name))
                .map(|it| it.id.clone())
                .collect();
            queues.extend(
                [Queue::Own(name.clone())]
                    .into_iter()
                    .chain((!team.is_empty()).then_some(Queue::Team(team))),
            );
        }
        queues.extend(
            [Queue::All, Queue::Unoffered]
                .into_iter()
                .filter(|_| actor.is_administrator),
        );
        let arguments = arguments(parameters);
        let is_person = actor.is_person;
        let read = move |reader: selfserv_tracestore::Reader| {
            let habits = if is_person {
                reader.habits_of(&name)?
            } else {
                Vec::new()
            };
            reader.worklist(&queues, &arguments).map(|page| (page, habits))
        };
        let (page, habits) = self.traces().await?.view(read).await?;
        let items: Vec<Value> = page.items.iter().map(|item| self.describe_item(item, &actor)).collect();
        Ok(json!({"items": items, "next": page.next, "counts": page.counts, "habits": habits}))
    }

    fn describe_item(&self, item: &Item, actor: &Actor) -> Value {
        let offered_to = if item.status() == Status::Offered {
            &item.offered_to[..]
        } else {
            &[]
        };
        json!({
            "id": item.id, "instance": item.instance, "service": item.service, "state": item.state, "title": item.title,
            "status": item.status().name(), "person": Some(&item.person).filter(|it| !it.is_empty()), "offered_to": offered_to,
            "created_at": item.created_at, "changed_at": item.changed_at, "is_frozen": item.is_frozen,
            "allows": item.allows, "actions": open_actions(item, actor, &self.parts.config.people),
        })
    }

    /// Nothing once the item has ended.
    async fn sheet(&self, id: &str) -> Result<Option<Sheet>, Problem> {
        let _admitted = self.admit()?;
        let instance = instance_of(id).to_owned();
        let partition = self.partition_of(&instance).ok_or_else(|| no_such_item(id))?;
        if self.replica().is_some() {
            let forwarded_request = ForwardedRequest {
                partition,
                instance,
                ask: Some(forwarded_request::Ask::Sheet(id.into())),
                ..ForwardedRequest::default()
            };
            return Ok(self.forward(forwarded_request).await?.sheet);
        }
        self.parts
            .partition_handles
            .get(partition)
            .ok_or_else(Problem::stopping)?
            .sheet(instance, id.into())
            .await
    }

    /// As the repository has it, with its history. Whoever has had a hand in it may see that much.
    async fn record_of(&self, actor: &Actor, id: &str) -> Result<(Item, Vec<Value>), Problem> {
        let wanted = id.to_owned();
        let read = move |reader: selfserv_tracestore::Reader| {
            reader
                .item(&wanted)?
                .map(|item| Ok::<_, selfserv_tracestore::Error>((reader.history_of(&item)?, item)))
                .transpose()
        };
        let (history, item) = self.traces().await?.view(read).await?.ok_or_else(|| no_such_item(id))?;
        let has_acted = actor.is_person && history.iter().any(|event| event["person"] == actor.name.as_str());
        if has_acted || may_see(&item, actor, &self.parts.config.people) {
            Ok((item, history))
        } else {
            Err(no_such_item(id))
        }
    }

    pub(super) async fn work_item(&self, actor: &Actor, id: &str) -> Result<Value, Problem> {
        let sheet = self.sheet(id).await?;
        let (item, history) = self.record_of(actor, id).await?;
        let sheet = sheet
            .filter(|_| may_see(&item, actor, &self.parts.config.people))
            .unwrap_or_default();
        let mut described = self.describe_item(&item, actor);
        if let (Value::Object(fields), Value::Object(brief)) = (
            &mut described,
            Brief::parse(&sheet.brief).unwrap_or_default().describe(),
        ) {
            fields.extend(brief);
        }
        [described["data"], described["draft"]] =
            [sheet.data, sheet.draft].map(|json| parse_value(&json).unwrap_or_default());
        if !may_oversee(&item, actor, &self.parts.config.people) {
            described["draft"] = Value::Null;
        }
        described["history"] = history.into();
        Ok(described)
    }

    /// Returns once the change is durable and the lists show it.
    pub(super) async fn work_on(&self, actor: &Actor, id: &str, action: &str, body: &[u8]) -> Result<Value, Problem> {
        self.ready()?;
        if let Some(kind) = action
            .strip_prefix("un")
            .filter(|kind| ["pile", "chain"].contains(kind))
        {
            let habit = Habit {
                person: actor.name.clone(),
                kind: kind.into(),
                item: id.into(),
            };
            let command = format!("{action} {id} {}", actor.name);
            let ending = actor.clone();
            self.once(&command, b"", async move |node| node.end_habit(ending, habit).await)
                .await?;
            // The item may be gone.
            return self.work_item(actor, id).await.or(Ok(json!({"id": id})));
        }
        let order = Order {
            item: id.into(),
            actor: Some(actor.clone()),
            ..self.read_order(action, body)?
        };
        self.record_of(actor, id).await?;
        let command = Command::Work(order);
        let identity = self.identity_of(instance_of(id), &command);
        let outcome = self
            .route(instance_of(id), Ask::Command(command, identity), Duration::ZERO)
            .await;
        let deadline = Instant::now() + CHOICE_TIME;
        loop {
            let item = self.work_item(actor, id).await?;
            let status = item["status"].as_str().unwrap_or_default();
            let has_ended = ["completed", "skipped", "withdrawn", "failed"].contains(&status);
            match &outcome {
                Err(problem) if problem.kind != ProblemKind::Conflict || !has_ended => return Err(problem.clone()),
                Err(_) => return Err(ProblemKind::Conflict.because(format!("the item has already ended as {status}"))),
                Ok(_) if status == "withdrawn" => {
                    return Err(ProblemKind::Conflict.because("the item has just been withdrawn"));
                }
                Ok(_) if status == "starting" && Instant::now() < deadline => sleep(Duration::from_millis(10)).await,
                Ok(_) => return Ok(item),
            }
        }
    }

    async fn end_habit(&self, actor: Actor, habit: Habit) -> Result<(), Problem> {
        let Habit { kind, item, .. } = habit.clone();
        let own = self.worklist(actor, Vec::new()).await?;
        if !own["habits"]
            .as_array()
            .is_some_and(|all| all.iter().any(|it| it["item"] == item && it["kind"] == kind))
        {
            return Err(ProblemKind::NotFound.because(format!("you have no {kind} that began with `{item:.64}`")));
        }
        self.route(instance_of(&item), Ask::EndHabit(habit), Duration::ZERO)
            .await
            .map(drop)
    }

    fn read_order(&self, action: &str, body: &[u8]) -> Result<Order, Problem> {
        if !ACTIONS.contains(&action) {
            let hint = closest(action, ACTIONS.iter().copied())
                .map_or(format!("there are {}", ACTIONS.join(", ")), |it| {
                    format!("did you mean `{it}`?")
                });
            return Err(bad_request(format!("there is no action `{action:.64}`; {hint}")));
        }
        let details = self
            .payload("body", body)?
            .map(|json| serde_json::from_slice::<Details>(&json))
            .transpose();
        let Details {
            to,
            keep,
            form,
            decision,
            message,
        } = details
            .map_err(|error| bad_request(format!("the body: {:.300}", error.to_string())))?
            .unwrap_or_default();
        let to = match to {
            Value::Null => Vec::new(),
            Value::String(person) => vec![person],
            people => {
                serde_json::from_value(people).map_err(|_| bad_request("`to` is a person's id, or a list of them"))?
            }
        };
        Ok(Order {
            action: action.into(),
            to,
            keeps_draft: keep,
            form: form.map(|form| form.to_string().into()).unwrap_or_default(),
            decision: decision.unwrap_or_default(),
            message: message.chars().take(MAX_MESSAGE_CHARACTERS).collect(),
            ..Order::default()
        })
    }
}
