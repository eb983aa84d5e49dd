//! The colours that the three formats share.

pub const PAPER: &str = "#ffffff";
pub const INK: &str = "#1c2433";
pub const MUTED: &str = "#5d687c";
pub const LINE: &str = "#7d889c";
pub const BORDER: &str = "#c5ccd9";
pub const PANEL: &str = "#f6f8fb";
pub const BADGE: &str = "#e9edf4";
pub const RULE: &str = "#b4690e";
pub const CANCEL: &str = "#cf3f4a";
pub const PROVIDERS: [&str; 8] = [
    "#3b6fe0", "#d9730d", "#12936f", "#a34fd6", "#d6407a", "#0e8fb3", "#8a8a12", "#7a5c48",
];

/// Which of [`PROVIDERS`] a provider has.
pub fn slot(provider: usize) -> usize {
    provider % PROVIDERS.len()
}
