//! Which instances a list, a report or an export is about.

use crate::QueryError;
use crate::arguments::{Arguments, invalid};
use crate::index::{Label, terms};
use selfserv_proto::trace::Status;

pub(crate) const STATUSES: &[&str] = &["running", "frozen", "completed", "failed", "cancelled"];
const MAX_FIELDS: usize = 16;

#[derive(Clone, Debug)]
pub(crate) struct Filter {
    pub service: Option<String>,
    pub version: Option<u32>,
    pub status: Option<Status>,
    /// It started at `from` or later, and before `to`.
    pub from: i64,
    pub to: i64,
    fields: Vec<Field>,
    term: Option<u32>,
}

/// A value that the input must have. A parameter has no type, so `1.0` stands for that text and for the number 1.
#[derive(Clone, Debug)]
struct Field {
    /// Like `.trip.city`.
    path: String,
    text: String,
    number: Option<String>,
    terms: [u32; 2],
}

impl Field {
    fn new(path: &str, text: &str) -> Self {
        let number = serde_json::from_str(text).ok().map(|number| terms::spelling(&number));
        let terms = [text, number.as_deref().unwrap_or(text)].map(|value| terms::of_field(path, value));
        Self {
            path: path.into(),
            text: text.into(),
            number,
            terms,
        }
    }

    fn is_in(&self, input: &str) -> bool {
        terms::any_field(input.as_bytes(), &mut |path, value, is_number| {
            path == self.path
                && if is_number {
                    self.number.as_deref() == Some(value)
                } else {
                    self.text == value
                }
        })
    }
}

impl Filter {
    pub const NAMES: &[&str] = &["service", "version", "status", "from", "to", "input"];

    pub fn new(arguments: &Arguments) -> Result<Self, QueryError> {
        let service = arguments.text("service");
        let status = arguments.choice("status", STATUSES)?;
        let field = |(name, value): &(String, String)| Some(Field::new(name.strip_prefix("input")?, value));
        let fields: Vec<_> = arguments.pairs.iter().filter_map(field).collect();
        if fields.len() > MAX_FIELDS {
            return invalid(format!("at most {MAX_FIELDS} fields of the input can be asked for"));
        }
        Ok(Self {
            term: service
                .or(status)
                .map(|_| terms::of_instance(service.unwrap_or_default(), status.unwrap_or_default())),
            service: service.map(str::to_owned),
            version: arguments.number("version", 1..=u32::MAX)?,
            status: status.and_then(Status::named),
            from: arguments.time("from")?.unwrap_or(i64::MIN),
            to: arguments.time("to")?.unwrap_or(i64::MAX),
            fields,
        })
    }

    /// Whether a block with these terms can have such an instance.
    pub fn may_be_in(&self, block: &[u8]) -> bool {
        let has = |term: &u32| terms::has(block, *term);
        self.term.iter().all(has)
            && (self.fields.iter().all(|field| field.terms.iter().any(has)) || has(&terms::ANY_INPUT))
    }

    /// All but the input.
    pub fn admits(&self, instance: &Label, started_at: i64) -> bool {
        (self.from..self.to).contains(&started_at)
            && self.status.is_none_or(|status| status == instance.status)
            && self.version.is_none_or(|version| version == instance.version)
            && self.service.as_ref().is_none_or(|service| service == instance.service)
    }

    pub fn has_fields(&self) -> bool {
        !self.fields.is_empty()
    }

    pub fn admits_input(&self, input: &str) -> bool {
        // Parsing is what costs, and only an escape or a number can spell a value in another way.
        let may_have = |field: &Field| input.contains(&field.text) || input.contains('\\') || field.number.is_some();
        self.fields.iter().all(may_have) && self.fields.iter().all(|field| field.is_in(input))
    }
}
