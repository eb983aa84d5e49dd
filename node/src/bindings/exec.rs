//! The `exec` binding: a program with fixed arguments, which reads the request and writes the result.

use super::answer::{Attempt, Fate, Unavailable, described_fault, ended, json_result, oversize};
use super::{request, secrets};
use crate::mesh::ExecBinding;
use rustix::process::{Pid, Signal, kill_process_group};
use selfserv_coordinator::CallOrder;
use selfserv_language::data::MAX_VALUE_BYTES;
use selfserv_proto::trace::Fault;
use std::os::unix::fs::PermissionsExt;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::process::{Child, Command};

/// `EX_TEMPFAIL` of sysexits.h.
const TRY_AGAIN: i32 = 75;
/// The node's other variables may be other services' secrets.
const INHERITED: [&str; 6] = ["PATH", "HOME", "LANG", "LC_ALL", "TZ", "TMPDIR"];
const MAX_COMPLAINT_BYTES: u64 = 64 << 10;
/// How long the pipes are read after the program has exited. One that has left its group may hold them open.
const LAST_WORDS: Duration = Duration::from_millis(500);

/// Ends the program and all that it has started, however the attempt ends.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        let _ = self.0.map(|leader| kill_process_group(leader, Signal::KILL));
    }
}

/// What the program has written to stderr. It is logged however the attempt ends.
struct Complaint<'a> {
    order: &'a CallOrder,
    secrets: &'a [String],
    text: Vec<u8>,
}

impl Drop for Complaint<'_> {
    fn drop(&mut self) {
        let text = secrets::for_log(self.secrets, self.order, String::from_utf8_lossy(&self.text).trim());
        if !text.is_empty() {
            let end = text.char_indices().rev().nth(2000).map_or(0, |(at, _)| at);
            tracing::warn!("`{}` did not succeed, and said {:?}", self.order.service, &text[end..]);
        }
    }
}

/// Finds at the start what would otherwise fail every call.
pub(super) fn check(
    ExecBinding {
        program,
        folder,
        environment,
        ..
    }: &ExecBinding,
) -> Result<(), String> {
    if !folder.is_dir() {
        return Err(format!("its `dir`, {}, is not a folder", folder.display()));
    }
    let path = environment
        .iter()
        .rfind(|(name, _)| name == "PATH")
        .map(|(_, path)| path.into());
    let path = path
        .or_else(|| std::env::var_os("PATH"))
        .unwrap_or("/bin:/usr/bin".into());
    let can_run = |file: PathBuf| {
        file.metadata()
            .is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o111 != 0)
    };
    if std::env::split_paths(&path).any(|place| can_run(folder.join(place).join(program))) {
        return Ok(());
    }
    Err(format!(
        "`{}` is not a program that can be run; each argument is an item of the list",
        program.display()
    ))
}

async fn run(
    exchange: impl Future<Output = Result<(), Fault>>,
    child: &mut Child,
    group: Group,
) -> Result<std::io::Result<ExitStatus>, Fault> {
    let mut exchange = std::pin::pin!(exchange);
    tokio::select! {
        exchanged = &mut exchange => {
            exchanged?;
            Ok(child.wait().await)
        }
        status = child.wait() => {
            drop(group);
            tokio::time::timeout(LAST_WORDS, exchange).await.unwrap_or(Ok(())).map(|()| status)
        }
    }
}

pub(super) async fn attempt(binding: &ExecBinding, secrets: &[String], order: &CallOrder) -> Attempt {
    let mut command = Command::new(&binding.program);
    command
        .args(&binding.arguments)
        .current_dir(&binding.folder)
        .process_group(0)
        .kill_on_drop(true)
        .env_clear();
    command.envs(
        INHERITED
            .iter()
            .filter_map(|name| Some((name, std::env::var_os(name)?))),
    );
    command
        .envs(binding.environment.iter().cloned())
        .envs(order.undoes.iter().map(|key| ("SELFSERV_UNDOES", key)));
    command
        .env("SELFSERV_IDEMPOTENCY_KEY", &order.idempotency_key)
        .env("TRACEPARENT", request::traceparent(order));
    let spawned = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn();
    let mut child =
        spawned.map_err(|error| Unavailable::untouched(format!("its program cannot be started: {error}")))?;
    let group = Group(child.id().and_then(|id| Pid::from_raw(id as i32)));
    let (Some(mut stdin), Some(stdout), Some(mut stderr)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        return Err(Unavailable::doubtful("its program has no pipes"));
    };
    let service = &order.service;
    let mut output = Vec::new();
    let mut complaint = Complaint {
        order,
        secrets,
        text: Vec::new(),
    };
    let exchange = async {
        let pipes = tokio::try_join!(
            // A program need not read its request.
            async move { Ok(stdin.write_all(&[&order.request[..], b"\n"].concat()).await) },
            async {
                let _ = stdout.take(MAX_VALUE_BYTES as u64 + 1).read_to_end(&mut output).await;
                if output.len() > MAX_VALUE_BYTES {
                    Err(oversize(service))
                } else {
                    Ok(())
                }
            },
            async {
                let _ = (&mut stderr)
                    .take(MAX_COMPLAINT_BYTES)
                    .read_to_end(&mut complaint.text)
                    .await;
                Ok(tokio::io::copy(&mut stderr, &mut tokio::io::sink()).await)
            },
        );
        pipes.map(drop)
    };
    let status = match run(exchange, &mut child, group).await {
        Ok(status) => status.map_err(|error| Unavailable::doubtful(error.to_string()))?,
        Err(fault) => return ended(Err(fault)),
    };
    if status.success() {
        complaint.text.clear();
    }
    match status.code() {
        Some(0) => ended(json_result(service, &output)),
        Some(TRY_AGAIN) => {
            let fate = if order.follows_doubt {
                Fate::BehindEarlier
            } else {
                Fate::Untouched
            };
            Err(Unavailable::new(fate, format!("it exited with {TRY_AGAIN}")))
        }
        Some(code) => {
            let message = format!("`{service}` exited with {code}; its node's log has what it wrote to stderr");
            ended(Err(described_fault(
                &output,
                Fault::new(&format!("exit.{code}"), message),
            )))
        }
        None => Err(Unavailable::doubtful(format!("it was ended by {status}"))),
    }
}
