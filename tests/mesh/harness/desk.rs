//! A client of the worklist, on a node with no tokens. The person `""` is an administrator.

use super::{Answer, Api, until};
use serde_json::{Value, json};

#[derive(Clone)]
pub struct Desk(pub Api);

fn query(person: &str) -> String {
    if person.is_empty() {
        String::new()
    } else {
        format!("as={person}")
    }
}

impl Desk {
    pub async fn page(&self, person: &str, more: &str) -> Value {
        let answer = self.0.get(&format!("/v1/work?{}&{more}", query(person))).await;
        assert_eq!(answer.code, 200, "{}", answer.text);
        answer.json
    }

    /// A field of each item in a list.
    pub async fn list(&self, person: &str, more: &str, field: &str) -> Value {
        self.page(person, more).await["items"]
            .as_array()
            .unwrap()
            .iter()
            .map(|item| item[field].clone())
            .collect()
    }

    /// Waits until a state has this many open items in an instance.
    pub async fn items(&self, instance: &str, state: &str, count: usize) -> Vec<Value> {
        let mut found = Vec::new();
        until(&format!("{count} of `{state}`"), async || {
            found = self.page("", &format!("instance={instance}")).await["items"]
                .as_array()
                .unwrap()
                .clone();
            found.retain(|item| item["state"] == state);
            found.len() == count
        })
        .await;
        found
    }

    pub async fn item(&self, instance: &str, state: &str) -> Value {
        self.items(instance, state, 1).await.remove(0)
    }

    pub async fn sheet(&self, item: &Value) -> Value {
        self.0
            .get(&format!("/v1/work/{}", item["id"].as_str().unwrap()))
            .await
            .json
    }

    pub async fn until_is(&self, item: &Value, field: &str, expected: Value) {
        until(&format!("`{field}` to be {expected}"), async || {
            self.sheet(item).await[field] == expected
        })
        .await;
    }

    pub async fn try_act(&self, person: &str, action: &str, item: &Value, body: Value) -> Answer {
        self.0
            .post(
                &format!("/v1/work/{}/{action}?{}", item["id"].as_str().unwrap(), query(person)),
                body.to_string(),
            )
            .await
    }

    pub async fn act(&self, person: &str, action: &str, item: &Value, body: Value) -> Value {
        let answer = self.try_act(person, action, item, body).await;
        assert_eq!(answer.code, 200, "{person} {action}: {}", answer.text);
        answer.json
    }

    /// For an action that takes nothing.
    pub async fn does(&self, person: &str, action: &str, item: &Value) -> Value {
        self.act(person, action, item, json!({})).await
    }

    pub async fn refuses(&self, person: &str, action: &str, item: &Value, body: Value, code: u16, why: &str) {
        let answer = self.try_act(person, action, item, body).await;
        assert!(
            answer.code == code && answer.text.contains(why),
            "{person} {action}: {}",
            answer.text
        );
    }

    /// Starts it and completes it.
    pub async fn finish(&self, person: &str, item: &Value, body: Value) {
        self.does(person, "start", item).await;
        self.act(person, "complete", item, body).await;
    }
}
