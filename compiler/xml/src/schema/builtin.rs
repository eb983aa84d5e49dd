//! The built-in types and their lexical rules.

use super::{
    atom::{Atom, Decimal},
    time::{Duration, Moment},
};
use base64::{Engine, engine::general_purpose::STANDARD};
use serde::{Deserialize, Serialize, de::value::StrDeserializer};
use std::borrow::Cow;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum Builtin {
    AnyType,
    AnySimpleType,
    String,
    NormalizedString,
    Token,
    Language,
    #[serde(rename = "Name")]
    Name,
    #[serde(rename = "NCName")]
    NcName,
    #[serde(rename = "NMTOKEN")]
    NmToken,
    #[serde(rename = "NMTOKENS")]
    NmTokens,
    #[serde(rename = "ID")]
    Id,
    #[serde(rename = "IDREF")]
    IdRef,
    #[serde(rename = "IDREFS")]
    IdRefs,
    #[serde(rename = "ENTITY")]
    Entity,
    #[serde(rename = "ENTITIES")]
    Entities,
    #[serde(rename = "QName")]
    QName,
    #[serde(rename = "NOTATION")]
    Notation,
    #[serde(rename = "anyURI")]
    AnyUri,
    Boolean,
    Float,
    Double,
    Decimal,
    Integer,
    NonPositiveInteger,
    NegativeInteger,
    NonNegativeInteger,
    PositiveInteger,
    Long,
    Int,
    Short,
    Byte,
    UnsignedLong,
    UnsignedInt,
    UnsignedShort,
    UnsignedByte,
    Duration,
    DateTime,
    Date,
    Time,
    GYearMonth,
    GYear,
    GMonthDay,
    GDay,
    GMonth,
    HexBinary,
    Base64Binary,
}

#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub enum WhiteSpace {
    Preserve,
    Replace,
    Collapse,
}

pub const SPACES: [char; 4] = [' ', '\t', '\n', '\r'];

pub fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(SPACES).filter(|word| !word.is_empty())
}

impl WhiteSpace {
    pub fn apply(self, text: &str) -> Cow<'_, str> {
        match self {
            Self::Replace => text.replace(SPACES, " ").into(),
            Self::Collapse if text.contains(SPACES) => words(text).collect::<Vec<_>>().join(" ").into(),
            _ => text.into(),
        }
    }
}

impl Builtin {
    pub fn named(name: &str) -> Option<Self> {
        Self::deserialize(StrDeserializer::<serde::de::value::Error>::new(name)).ok()
    }

    pub fn name(self) -> String {
        serde_json::json!(self).as_str().unwrap_or_default().into()
    }

    pub fn white_space(self) -> WhiteSpace {
        match self {
            Self::AnyType | Self::AnySimpleType | Self::String => WhiteSpace::Preserve,
            Self::NormalizedString => WhiteSpace::Replace,
            _ => WhiteSpace::Collapse,
        }
    }

    /// Whether its empty value is "" rather than null.
    pub fn is_text(self) -> bool {
        self <= Self::AnyUri
    }

    pub fn is_ordered(self) -> bool {
        (Self::Float..=Self::GMonth).contains(&self)
    }

    pub fn item(self) -> Option<Self> {
        match self {
            Self::NmTokens => Some(Self::NmToken),
            Self::IdRefs => Some(Self::IdRef),
            Self::Entities => Some(Self::Entity),
            _ => None,
        }
    }

    /// Of an integer type. The ends of `i128` stand for no bound.
    pub fn range(self) -> Option<(i128, i128)> {
        let signed = |bits: u32| (-1 << (bits - 1), (1 << (bits - 1)) - 1);
        let unsigned = |bits: u32| (0, (1 << bits) - 1);
        Some(match self {
            Self::Integer => (i128::MIN, i128::MAX),
            Self::NonPositiveInteger => (i128::MIN, 0),
            Self::NegativeInteger => (i128::MIN, -1),
            Self::NonNegativeInteger => (0, i128::MAX),
            Self::PositiveInteger => (1, i128::MAX),
            Self::Long => signed(64),
            Self::Int => signed(32),
            Self::Short => signed(16),
            Self::Byte => signed(8),
            Self::UnsignedLong => unsigned(64),
            Self::UnsignedInt => unsigned(32),
            Self::UnsignedShort => unsigned(16),
            Self::UnsignedByte => unsigned(8),
            _ => return None,
        })
    }

    /// `text` has had its white space handled.
    pub fn parse(self, text: &str) -> Option<Atom> {
        let text_if = |is_valid: bool| is_valid.then(|| Atom::Text(text.into()));
        if let Some((least, most)) = self.range() {
            let value = Decimal::parse(text).filter(|_| !text.contains('.'))?;
            let clamped = text
                .parse()
                .unwrap_or(if value.is_negative { i128::MIN } else { i128::MAX });
            return (least..=most).contains(&clamped).then_some(Atom::Decimal(value));
        }
        if let Some(item) = self.item() {
            let items: Vec<_> = words(text).map(|word| item.parse(word)).collect::<Option<_>>()?;
            return (!items.is_empty()).then_some(Atom::List(items));
        }
        match self {
            Self::Language => text_if(text.split('-').enumerate().all(|(at, part)| {
                let is_allowed = |byte: u8| byte.is_ascii_alphabetic() || at > 0 && byte.is_ascii_digit();
                (1..=8).contains(&part.len()) && part.bytes().all(is_allowed)
            })),
            Self::Name => text_if(is_name(&text.replace(':', "_"))),
            Self::NcName | Self::Id | Self::IdRef => text_if(is_name(text)),
            Self::NmToken => text_if(!text.is_empty() && is_name(&format!("_{}", text.replace(':', "_")))),
            // It must name an unparsed entity, and data has none.
            Self::Entity => None,
            Self::QName | Self::Notation => text_if(text.splitn(2, ':').all(is_name)),
            Self::AnyUri => text_if(is_uri(text)),
            Self::Boolean => ["true", "1", "false", "0"]
                .iter()
                .position(|it| *it == text)
                .map(|at| Atom::Boolean(at < 2)),
            Self::Float | Self::Double => {
                let is_number = text
                    .bytes()
                    .all(|byte| byte.is_ascii_digit() || b"+-.eE".contains(&byte));
                let text = Some(text).filter(|text| is_number || ["INF", "-INF", "NaN"].contains(text))?;
                let value = if self == Self::Float {
                    text.parse::<f32>().map(f64::from)
                } else {
                    text.parse()
                };
                // Adding zero makes -0 into 0.
                value.ok().map(|value| Atom::Float((value + 0.0).to_bits()))
            }
            Self::Decimal => Decimal::parse(text).map(Atom::Decimal),
            Self::Duration => Duration::parse(text).map(Atom::Duration),
            Self::HexBinary => {
                let digit = |byte: &u8| char::from(*byte).to_digit(16);
                let byte = |pair: &[u8]| u8::try_from(digit(&pair[0])? * 16 + digit(pair.get(1)?)?).ok();
                text.as_bytes()
                    .chunks(2)
                    .map(byte)
                    .collect::<Option<_>>()
                    .map(Atom::Binary)
            }
            Self::Base64Binary => STANDARD.decode(text.replace(' ', "")).ok().map(Atom::Binary),
            _ if self.is_ordered() => Moment::parse(self, text).map(Atom::Moment),
            _ => text_if(true),
        }
    }

    /// A neutral value.
    pub fn sample(self) -> &'static str {
        match self {
            Self::Boolean => "false",
            Self::PositiveInteger => "1",
            Self::NegativeInteger => "-1",
            Self::Duration => "PT0S",
            Self::DateTime => "1970-01-01T00:00:00",
            Self::Date => "1970-01-01",
            Self::Time => "00:00:00",
            Self::GYearMonth => "1970-01",
            Self::GYear => "1970",
            Self::GMonthDay => "--01-01",
            Self::GDay => "---01",
            Self::GMonth => "--01",
            Self::Language => "und",
            _ if self.is_ordered() => "0",
            _ if (Self::Name..=Self::Notation).contains(&self) => "a",
            _ => "",
        }
    }
}

/// Without the colon.
#[rustfmt::skip]
pub const NAME_START: [(char, char); 15] = [
    ('a', 'z'), ('A', 'Z'), ('_', '_'), ('\u{c0}', '\u{d6}'), ('\u{d8}', '\u{f6}'), ('\u{f8}', '\u{2ff}'),
    ('\u{370}', '\u{37d}'), ('\u{37f}', '\u{1fff}'), ('\u{200c}', '\u{200d}'), ('\u{2070}', '\u{218f}'),
    ('\u{2c00}', '\u{2fef}'), ('\u{3001}', '\u{d7ff}'), ('\u{f900}', '\u{fdcf}'), ('\u{fdf0}', '\u{fffd}'),
    ('\u{10000}', '\u{effff}'),
];
pub const NAME_REST: [(char, char); 5] = [
    ('0', '9'),
    ('-', '.'),
    ('\u{b7}', '\u{b7}'),
    ('\u{300}', '\u{36f}'),
    ('\u{203f}', '\u{2040}'),
];

/// An XML name without a colon.
pub fn is_name(text: &str) -> bool {
    let is_in = |ranges: &[(char, char)], it| ranges.iter().any(|(first, last)| (*first..=*last).contains(&it));
    !text.is_empty()
        && text
            .char_indices()
            .all(|(at, it)| is_in(&NAME_START, it) || at > 0 && is_in(&NAME_REST, it))
}

/// Xerces escapes spaces and the like first, so only the structure can be wrong.
fn is_uri(text: &str) -> bool {
    let is_escape = |rest: &str| {
        rest.as_bytes()
            .get(..2)
            .is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit))
    };
    let (address, fragment) = text.split_once('#').unwrap_or((text, ""));
    let scheme = address
        .split_once(':')
        .filter(|(scheme, _)| !scheme.contains(['/', '?']));
    let has_good_scheme = scheme.is_none_or(|(scheme, rest)| {
        scheme.starts_with(|it: char| it.is_ascii_alphabetic())
            && scheme
                .chars()
                .all(|it| it.is_ascii_alphanumeric() || "+-.".contains(it))
            && !rest.is_empty()
    });
    let rest = scheme.map_or(address, |(_, rest)| rest);
    let path = rest.split('?').next().unwrap_or_default();
    let (host, path) = path
        .strip_prefix("//")
        .map_or(("", path), |it| it.split_once('/').unwrap_or((it, "")));
    let host = host.rsplit('@').next().unwrap_or_default();
    let is_v6 = |it: &str| {
        it.split_once(']')
            .is_some_and(|(it, _)| it.parse::<std::net::Ipv6Addr>().is_ok())
    };
    let is_opaque = scheme.is_some() && !rest.starts_with('/');
    has_good_scheme
        && !(rest == "//" && address == text)
        && text.split('%').skip(1).all(is_escape)
        && !fragment.contains('#')
        && (is_opaque || !path.contains(['[', ']']))
        && (!host.contains(['[', ']']) || host.strip_prefix('[').is_some_and(is_v6))
}
