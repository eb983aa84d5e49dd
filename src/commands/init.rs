//! `init`: a project that runs as it is.

use crate::files;
use crate::output::print;
use anyhow::{Result, bail};
use std::path::Path;

const FILES: [(&str, &str); 3] = [
    ("mesh.yaml", include_str!("../../examples/starter/mesh.yaml")),
    ("order.yaml", include_str!("../../examples/starter/order.yaml")),
    ("README.md", include_str!("../../examples/starter/README.md")),
];
const IGNORED: &str = "/data/\n/bundles/\n/pki/\n";

pub fn init(folder: &Path) -> Result<()> {
    if let Some(taken) = FILES[..2]
        .iter()
        .map(|(name, _)| folder.join(name))
        .find(|path| path.exists())
    {
        bail!("{} exists, and nothing was written; name a new folder", taken.display());
    }
    for (name, text) in FILES
        .into_iter()
        .chain([(".gitignore", IGNORED)])
        .filter(|(name, _)| !folder.join(name).exists())
    {
        files::write(&folder.join(name), text.as_bytes(), false)?;
        print(format_args!("wrote {}", folder.join(name).display()));
    }
    print("In that folder, try: selfserv run order.yaml");
    Ok(())
}
