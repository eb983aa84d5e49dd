//! What the headers of an HTTP message say of its body: its kind, its compression and its charset.

use encoding_rs::{Encoding, UTF_8};
use flate2::read::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, header};
use std::borrow::Cow;
use std::io::Read;

/// No sender has a reason for more, and each costs as much as the limit.
const MAX_COMPRESSIONS: usize = 2;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Kind {
    Form,
    Html,
    Xml,
    /// Any other `text/` that is not JSON.
    Text,
    Other,
}

#[derive(Debug, PartialEq)]
pub(crate) enum Unreadable {
    TooLarge,
    Because(String),
}

/// The media type, and then its parameters, in lower case.
fn content_type(headers: &HeaderMap) -> Vec<String> {
    let value = headers
        .get(header::CONTENT_TYPE)
        .map(|value| String::from_utf8_lossy(value.as_bytes()));
    value
        .unwrap_or_default()
        .split(';')
        .map(|part| part.trim().to_ascii_lowercase())
        .collect()
}

pub(crate) fn kind(headers: &HeaderMap) -> Kind {
    match content_type(headers).first().map_or("", String::as_str) {
        "application/x-www-form-urlencoded" => Kind::Form,
        "text/html" | "application/xhtml+xml" => Kind::Html,
        media if media.ends_with("/xml") || media.ends_with("+xml") => Kind::Xml,
        media if media.starts_with("text/") && !media.ends_with("json") => Kind::Text,
        _ => Kind::Other,
    }
}

pub(crate) fn charset(headers: &HeaderMap) -> Option<String> {
    let parameters = content_type(headers);
    let mut pairs = parameters.iter().filter_map(|parameter| parameter.split_once('='));
    pairs
        .find(|(name, _)| name.trim() == "charset")
        .map(|(_, label)| label.trim_matches([' ', '"']).into())
}

pub(crate) fn encoding_named(label: &str) -> Option<&'static Encoding> {
    // Python and MySQL spell it so.
    let label = if label == "latin-1" { "latin1" } else { label };
    Encoding::for_label_no_replacement(label.as_bytes())
}

/// The body unpacked, and in UTF-8 if it has a charset. It is never unpacked to more than `limit` bytes.
pub(crate) fn decoded<'a>(headers: &HeaderMap, body: &'a [u8], limit: usize) -> Result<Cow<'a, [u8]>, Unreadable> {
    let mut body = Cow::Borrowed(body);
    if body.is_empty() {
        return Ok(body);
    }
    for compression in compressions(headers)?.iter().rev() {
        body = unpacked(compression, &body, limit)?.into();
    }
    if let Some(label) = charset(headers)
        && let Some(text) = transcoded(&label, &body)?
    {
        body = text.into_bytes().into();
    }
    if body.len() > limit {
        Err(Unreadable::TooLarge)
    } else {
        Ok(body)
    }
}

/// In the order in which they were applied.
fn compressions(headers: &HeaderMap) -> Result<Vec<String>, Unreadable> {
    let mut names = Vec::new();
    for value in headers.get_all(header::CONTENT_ENCODING) {
        let value = String::from_utf8_lossy(value.as_bytes()).to_ascii_lowercase();
        // Some senders put their charset here.
        let is_compression = |name: &&str| !["", "identity", "none"].contains(name) && encoding_named(name).is_none();
        names.extend(
            value
                .split(',')
                .map(str::trim)
                .filter(is_compression)
                .map(str::to_owned),
        );
    }
    if names.len() > MAX_COMPRESSIONS {
        return Err(Unreadable::Because(format!(
            "it is compressed more than {MAX_COMPRESSIONS} times"
        )));
    }
    Ok(names)
}

fn unpacked(compression: &str, packed: &[u8], limit: usize) -> Result<Vec<u8>, Unreadable> {
    let has_zlib_header = matches!(packed, [a, b, ..] if a & 0x0f == 8 && u16::from_be_bytes([*a, *b]) % 31 == 0);
    let reader: Box<dyn Read> = match compression {
        "gzip" | "x-gzip" => Box::new(MultiGzDecoder::new(packed)),
        "deflate" if has_zlib_header => Box::new(ZlibDecoder::new(packed)),
        // Some servers leave the header out.
        "deflate" => Box::new(DeflateDecoder::new(packed)),
        other => {
            let cause = format!("its Content-Encoding is `{other:.40}`, and only gzip and deflate are known");
            return Err(Unreadable::Because(cause));
        }
    };
    let mut body = Vec::new();
    match reader.take(limit as u64 + 1).read_to_end(&mut body) {
        Ok(length) if length > limit => Err(Unreadable::TooLarge),
        Ok(_) => Ok(body),
        Err(error) => Err(Unreadable::Because(format!("it is not whole {compression}: {error}"))),
    }
}

/// Nothing if the body is to stay as it is.
fn transcoded(label: &str, body: &[u8]) -> Result<Option<String>, Unreadable> {
    let declared = encoding_named(label);
    // Many servers call their UTF-8 by another name, and text in a real other charset is hardly ever valid UTF-8.
    let is_utf_8 = std::str::from_utf8(body).is_ok() && declared.is_none_or(Encoding::is_ascii_compatible);
    if is_utf_8 || declared == Some(UTF_8) || (declared.is_none() && label.starts_with("utf-32")) {
        return Ok(None);
    }
    let encoding = declared.ok_or_else(|| Unreadable::Because(format!("its charset, `{label:.40}`, is unknown")))?;
    match encoding.decode(body) {
        (_, _, true) => Err(Unreadable::Because(format!(
            "it is not in {label:.40}, as its Content-Type says"
        ))),
        // The byte order mark overrules the encoding that the document declares, which it no longer has.
        (text, ..) if text.starts_with("<?xml") => Ok(Some(format!("\u{feff}{text}"))),
        (text, ..) => Ok(Some(text.into())),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use flate2::Compression;
    use flate2::read::{DeflateEncoder, GzEncoder, ZlibEncoder};

    fn read(name: &'static str, value: &'static str, body: &[u8]) -> Result<String, Unreadable> {
        let headers = HeaderMap::from_iter([(name.try_into().unwrap(), value.try_into().unwrap())]);
        decoded(&headers, body, 1000).map(|body| String::from_utf8(body.into()).unwrap())
    }

    fn all_of(mut reader: impl Read) -> Vec<u8> {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).unwrap();
        bytes
    }

    fn gzip(bytes: &[u8]) -> Vec<u8> {
        all_of(GzEncoder::new(bytes, Compression::fast()))
    }

    #[test]
    fn a_body_is_unpacked_whole_and_within_its_limit_or_not_at_all() {
        let text = &b"[1, 2, 3]"[..];
        let zlib = all_of(ZlibEncoder::new(text, Compression::fast()));
        let raw = all_of(DeflateEncoder::new(text, Compression::fast()));
        for (name, body) in [
            ("GZip", gzip(text)),
            ("x-gzip", [gzip(&text[..3]), gzip(&text[3..])].concat()),
            ("deflate", zlib.clone()),
            ("deflate", raw),
            ("deflate, gzip", gzip(&zlib)),
            ("identity", text.into()),
            ("UTF-8", text.into()),
        ] {
            assert_eq!(read("content-encoding", name, &body), Ok("[1, 2, 3]".into()), "{name}");
        }
        assert_eq!(read("content-encoding", "gzip", b""), Ok(String::new()));
        assert_eq!(
            read("content-encoding", "gzip", &gzip(&[b' '; 1001])),
            Err(Unreadable::TooLarge)
        );
        for (name, body, words) in [
            ("gzip", &gzip(text)[..15], "not whole gzip"),
            ("deflate", &zlib[..6], "not whole deflate"),
            ("br", text, "`br`"),
            ("gzip, gzip, gzip", text, "more than 2"),
        ] {
            let outcome = read("content-encoding", name, body);
            assert!(
                matches!(&outcome, Err(Unreadable::Because(cause)) if cause.contains(words)),
                "{outcome:?}"
            );
        }
    }

    #[test]
    fn a_declared_charset_is_read_unless_the_body_is_plainly_utf_8() {
        for (content_type, body) in [
            ("text/plain; charset=ISO-8859-1", &b"Troms\xf8"[..]),
            ("text/plain;Charset=\"latin-1\"", b"Troms\xf8"),
            ("application/json; charset=iso-8859-1", "Tromsø".as_bytes()),
            ("text/plain; charset=utf-16be", b"\0T\0r\0o\0m\0s\0\xf8"),
            ("text/plain; charset=utf-16", b"\xfe\xff\0T\0r\0o\0m\0s\0\xf8"),
            ("text/plain; charset=binary", "Tromsø".as_bytes()),
        ] {
            assert_eq!(
                read("content-type", content_type, body),
                Ok("Tromsø".into()),
                "{content_type}"
            );
        }
        assert_eq!(
            read("content-type", "text/plain; charset=shift_jis", b"\x93\x8c\x8b\x9e"),
            Ok("東京".into())
        );
        assert_eq!(
            read("content-type", "text/plain; charset=latin1", &[0xf8; 501]),
            Err(Unreadable::TooLarge)
        );
        for content_type in ["text/plain; charset=runes", "text/plain; charset=shift_jis"] {
            assert!(matches!(
                read("content-type", content_type, b"\x93"),
                Err(Unreadable::Because(_))
            ));
        }
    }
}
