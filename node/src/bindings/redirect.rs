//! Where a redirect leads, by RFC 3986.

use http::Uri;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

/// Servers leave these and non-ASCII bytes in a location, since browsers mend them.
const STRAY: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

/// Nothing unless it is at the same scheme, host and port.
pub(super) fn target(from: &Uri, location: &[u8]) -> Option<Uri> {
    let scheme = from.scheme_str()?;
    let authority = from.authority()?;
    let mended = percent_encode(location.trim_ascii(), STRAY).to_string();
    let location = mended.split('#').next()?;
    let whole = match location {
        "" => from.to_string(),
        _ if location.starts_with("//") => format!("{scheme}:{location}"),
        _ if location.starts_with('/') => format!("{scheme}://{authority}{location}"),
        _ if location.starts_with('?') => format!("{scheme}://{authority}{}{location}", from.path()),
        _ if location.split(['/', '?']).next()?.contains(':') => location.into(),
        _ => format!("{scheme}://{authority}{}/{location}", from.path().rsplit_once('/')?.0),
    };
    let to: Uri = whole.parse().ok()?;
    if to.authority()?.as_str().contains('@') || origin(&to) != origin(from) {
        return None;
    }
    let query = to.query().map_or(String::new(), |query| format!("?{query}"));
    format!("{scheme}://{authority}{}{query}", without_dots(to.path()))
        .parse()
        .ok()
}

fn origin(url: &Uri) -> Option<(String, String, u16)> {
    let scheme = url.scheme_str()?.to_ascii_lowercase();
    let port = url.port_u16().unwrap_or(if scheme == "https" { 443 } else { 80 });
    Some((scheme, url.host()?.to_ascii_lowercase(), port))
}

fn without_dots(path: &str) -> String {
    let mut kept = Vec::new();
    for segment in path.split('/').skip(1) {
        match segment {
            "." => {}
            ".." => _ = kept.pop(),
            _ => kept.push(segment),
        }
    }
    if path.ends_with("/.") || path.ends_with("/..") {
        kept.push("");
    }
    format!("/{}", kept.join("/"))
}

#[test]
fn a_location_is_resolved_and_never_leaves_its_origin() {
    let from: Uri = "http://shop/v1/orders/7?x=1".parse().unwrap();
    for (location, path) in [
        ("8", "/v1/orders/8"),
        ("./8?back=../a", "/v1/orders/8?back=../a"),
        ("../jobs/3#top", "/v1/jobs/3"),
        ("..", "/v1/"),
        (".", "/v1/orders/"),
        ("../../../../jobs", "/jobs"),
        ("/a/./b/../c//d", "/a/c//d"),
        ("..8/.x", "/v1/orders/..8/.x"),
        ("../blå bær", "/v1/bl%C3%A5%20b%C3%A6r"),
        ("?y=2", "/v1/orders/7?y=2"),
        ("#top", "/v1/orders/7?x=1"),
        ("HTTP://Shop:80/a/../b", "/b"),
        ("//shop", "/"),
    ] {
        assert_eq!(
            target(&from, location.as_bytes()).unwrap().to_string(),
            format!("http://shop{path}"),
            "{location}"
        );
    }
    for elsewhere in [
        "https://shop/a",
        "http://shop:81/a",
        "//bank/a",
        "http://shop@bank/",
        "http://x@shop/",
        "mailto:x",
    ] {
        assert_eq!(target(&from, elsewhere.as_bytes()), None, "{elsewhere}");
    }
}
