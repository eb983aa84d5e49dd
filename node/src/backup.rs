//! Backups, with the error type that embedding programs know.

use crate::StartError;
use std::path::Path;

/// Copies a node's folder, or that of `selfserv up`, even while it is in use. `to` must be new or empty. Gives the number of nodes.
pub fn back_up(data: &Path, to: &Path) -> Result<usize, StartError> {
    selfserv_storage::back_up(data, to).map_err(|error| StartError(error.to_string()))
}

/// The backup stays as it is, and can be restored again.
pub fn restore(backup: &Path, data: &Path) -> Result<usize, StartError> {
    selfserv_storage::restore(backup, data).map_err(|error| StartError(error.to_string()))
}
