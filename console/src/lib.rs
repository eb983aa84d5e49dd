//! The web console: plain modules and style sheets under `assets`, which use only the public API.

/// Nothing inline, nothing from elsewhere, and no text ever parsed as markup but by the one named policy.
pub const CONTENT_SECURITY_POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
    require-trusted-types-for 'script'; trusted-types chart";

const ASSETS: &[(&str, &[u8])] = include!(concat!(env!("OUT_DIR"), "/assets.rs"));

/// The media type and the content for a path below `/console/`. Every path outside `assets/` is a view of the one page.
pub fn file(path: &str) -> Option<(&'static str, &'static [u8])> {
    let name = path.strip_prefix("assets/").unwrap_or("index.html");
    let media_type = match name.rsplit_once('.')?.1 {
        "html" => "text/html; charset=utf-8",
        "js" => "text/javascript; charset=utf-8",
        "css" => "text/css; charset=utf-8",
        "svg" => "image/svg+xml",
        _ => return None,
    };
    ASSETS
        .iter()
        .find(|(known, _)| *known == name)
        .map(|(_, content)| (media_type, *content))
}
