//! The log, on standard error, as `SELFSERV_LOG` and `SELFSERV_LOG_FORMAT` say.

use crate::output::Usage;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

pub fn start() -> Result<(), Usage> {
    let variable = |name| {
        std::env::var(name)
            .ok()
            .map(|value| value.trim().to_lowercase())
            .filter(|value| !value.is_empty())
    };
    let level = variable("SELFSERV_LOG").map_or(Ok(LevelFilter::INFO), |level| level.parse());
    let level = level.map_err(|_| Usage("SELFSERV_LOG is one of off, error, warn, info and debug".into()))?;
    // Libraries' own debug lines can have headers and bodies in them.
    let filter = Targets::new()
        .with_default(level.min(LevelFilter::WARN))
        .with_target("selfserv", level);
    let registry = tracing_subscriber::registry().with(filter);
    let lines = tracing_subscriber::fmt::layer();
    let lines = lines.with_writer(std::io::stderr).with_target(false);
    match variable("SELFSERV_LOG_FORMAT").as_deref() {
        None | Some("text") => registry.with(lines).init(),
        Some("json") => registry
            .with(lines.json().flatten_event(true).with_span_list(false))
            .init(),
        Some(_) => return Err(Usage("SELFSERV_LOG_FORMAT is text or json".into())),
    }
    Ok(())
}
