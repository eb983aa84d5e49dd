//! The stream of instance and work events, for those who wait for more.

use super::traces::{Parameters, arguments};
use crate::node::Node;
use crate::problem::Problem;
use serde_json::Value;
use std::time::Duration;
use tokio::time::{Instant, sleep};

const LONGEST_WAIT: Duration = Duration::from_secs(300);
/// The repository stores a batch about this often.
const POLL: Duration = Duration::from_millis(100);

impl Node {
    /// `{events, next}`. If there is none after the cursor, it waits up to `wait` for one.
    pub(crate) async fn events(&self, mut parameters: Parameters, wait: Duration) -> Result<Value, Problem> {
        let _admitted = self.admit()?;
        let deadline = Instant::now() + wait.min(LONGEST_WAIT);
        loop {
            let arguments = arguments(parameters.clone());
            let page = self
                .traces()
                .await?
                .view(move |reader| reader.events(&arguments))
                .await?;
            if !page["events"][0].is_null() || Instant::now() >= deadline || self.parts.health.draining.is_cancelled() {
                return Ok(page);
            }
            parameters.retain(|(name, _)| name != "after");
            parameters.push(("after".into(), page["next"].as_str().unwrap_or_default().into()));
            sleep(POLL).await;
        }
    }
}
