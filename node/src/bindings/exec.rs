//! The `exec` binding: a program with fixed arguments, which reads the request and writes the result.

use super::answer::{Attempt, Unavailable, described_fault, ended, json_result, oversize};
use super::{request, secrets};
use crate::mesh::ExecBinding;
use rustix::process::{Pid, Signal, kill_process_group};
use selfserv_coordinator::CallOrder;
use selfserv_language::data::MAX_VALUE_BYTES;
use selfserv_proto::trace::Fault;
use std::process::Stdio;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::Command;

/// `EX_TEMPFAIL` of sysexits.h.
const TRY_AGAIN: i32 = 75;
/// The node's other variables may be other services' secrets.
const INHERITED: [&str; 6] = ["PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR"];
const MAX_COMPLAINT_BYTES: u64 = 64 << 10;

/// Ends the program and all that it has started, however the attempt ends.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.0.map(|leader| kill_process_group(leader, Signal::KILL));
    }
}

pub(super) async fn attempt(binding: &ExecBinding, secrets: &[String], order: &CallOrder) -> Attempt {
    let mut command = Command::new(&binding.program);
    command.args(&binding.arguments).current_dir(&binding.folder).process_group(0).kill_on_drop(true).env_clear();
    command.envs(INHERITED.iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
    command.envs(binding.environment.iter().cloned()).envs(order.undoes.iter().map(|key| ("SELFSERV_UNDOES", key)));
    command.env("SELFSERV_IDEMPOTENCY_KEY", &order.idempotency_key).env("TRACEPARENT", request::traceparent(order));
    let spawned = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn();
    let mut child =
        spawned.map_err(|error| Unavailable::untouched(format!("its program cannot be started: {error}")))?;
    let group = Group(child.id().and_then(|id| Pid::from_raw(id as i32)));
    let (Some(mut stdin), Some(stdout), Some(mut stderr)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return Err(Unavailable::because("its program has no pipes"));
    };
    let (service, mut output, mut complaint) = (&order.service, Vec::new(), Vec::new());
    let finished = tokio::try_join!(
        // A program need not read its request.
        async move { Ok(stdin.write_all(&[&order.request[..], b"\n"].concat()).await) },
        async {
            let _ = stdout.take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut output).await;
            if output.len() > MAX_VALUE_BYTES { Err(oversize(service)) } else { Ok(()) }
        },
        async {
            let _ = (&mut stderr).take(MAX_COMPLAINT_BYTES).read_to_end(&mut complaint).await;
            Ok(tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await)
        },
        // What it has left running would hold the pipes open.
        async move { Ok((child.wait().await, drop(group)).0) },
    );
    let status = match finished {
        Ok((.., status)) => status.map_err(|error| Unavailable::because(error.to_string()))?,
        Err(fault) => return ended(Err(fault)),
    };
    if !status.success() && !complaint.is_empty() {
        let complaint = secrets::redact_text(secrets, String::from_utf8_lossy(&complaint).trim());
        let end = complaint.char_indices().rev().nth(2000).map_or(0, |(at, _)| at);
        tracing::warn!("`{service}` ended with {status}, and said {:?}", &complaint[end..]);
    }
    match status.code() {
        Some(0) => ended(json_result(service, &output)),
        Some(TRY_AGAIN) => Err(Unavailable::untouched(format!("it exited with {TRY_AGAIN}"))),
        Some(code) => {
            let message = format!("`{service}` exited with {code}; its node's log has what it wrote to stderr");
            ended(Err(described_fault(&output, Fault::new(&format!("exit.{code}"), message))))
        }
        None => Err(Unavailable::because(format!("it was ended by {status}"))),
    }
}
