//! Printing, and how a command's outcome becomes an exit code.

use std::fmt::Display;
use std::io::{IsTerminal, Write};
use std::process::ExitCode;

/// The command line is wrong, rather than what it names.
#[derive(Debug)]
pub struct Usage(pub String);

/// The failure has been shown already.
#[derive(Debug)]
pub struct Shown;

impl Display for Usage {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.0)
    }
}

impl Display for Shown {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("see above")
    }
}

impl std::error::Error for Usage {}
impl std::error::Error for Shown {}

pub fn exit_code(outcome: anyhow::Result<()>) -> ExitCode {
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if !error.is::<Shown>() {
        let message = format!("{error:#}");
        // Rendered diagnostics bring their own headings.
        let has_heading = message.starts_with("error: ") || message.starts_with("warning: ");
        note(if has_heading {
            message
        } else {
            format!("error: {message}")
        });
    }
    ExitCode::from(if error.is::<Usage>() { 2 } else { 1 })
}

/// A result, on standard output. Unlike `println!`, it does not mind a closed pipe.
pub fn print(text: impl Display) {
    let _ = writeln!(std::io::stdout(), "{text}");
}

/// The same, for text that ends its own lines.
pub fn write(text: impl Display) {
    let _ = write!(std::io::stdout(), "{text}");
}

/// Anything else, on standard error.
pub fn note(text: impl Display) {
    let _ = writeln!(std::io::stderr(), "{text}");
}

pub fn wants_colour() -> bool {
    std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()
}

/// Users' text, made harmless for a terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .flat_map(|character| {
            if character.is_control() {
                character.escape_default().collect()
            } else {
                vec![character]
            }
        })
        .collect()
}
