//! What a node tells its operators: `metrics` for Prometheus, `spans` for OpenTelemetry, and the mesh's `status`.

mod metrics;
mod spans;
mod status;

pub(crate) use metrics::{Gauges, Metrics};
pub(crate) use spans::Spans;
