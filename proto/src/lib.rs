//! The types generated from `selfserv/*.proto`: peer protocol, public API and stored records.

// The generated code refers to other packages by their nesting, so it is kept here.
#[allow(clippy::large_enum_variant)]
mod generated {
    macro_rules! packages {
        ($($name:ident),*) => {$(
            pub mod $name {
                pub mod v1 {
                    include!(concat!(env!("OUT_DIR"), "/selfserv.", stringify!($name), ".v1.rs"));
                }
            }
        )*};
    }
    packages!(facts, flow, peer, replica, store, trace, work);

    pub mod v1 {
        include!(concat!(env!("OUT_DIR"), "/selfserv.v1.rs"));
    }
}

pub use generated::{
    facts::v1 as facts, flow::v1 as flow, peer::v1 as peer, replica::v1 as replica, store::v1 as store,
    trace::v1 as trace, v1 as api, work::v1 as work,
};

/// The version of the peer protocol.
pub const PEER_FORMAT: u32 = 1;
/// The version of everything in a data folder.
pub const STORE_FORMAT: u32 = 1;

/// Encoded descriptor sets, for gRPC reflection.
pub const API_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/api.bin"));
pub const PEER_DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/peer.bin"));

impl trace::Status {
    const ALL: [Self; 5] = [
        Self::Running,
        Self::Frozen,
        Self::Completed,
        Self::Failed,
        Self::Cancelled,
    ];

    /// The spelling in the API and the trace tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::Running => "running",
            Self::Frozen => "frozen",
            Self::Completed => "completed",
            Self::Failed => "failed",
            Self::Cancelled => "cancelled",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|status| status.name() == name)
    }

    pub fn has_ended(self) -> bool {
        !matches!(self, Self::Running | Self::Frozen)
    }
}

impl trace::Fault {
    /// A fault with no data, not yet tied to a state.
    pub fn new(kind: &str, message: impl Into<String>) -> Self {
        Self {
            r#type: kind.into(),
            message: message.into(),
            ..Self::default()
        }
    }

    /// The form that rules, the API and the trace tables all show.
    pub fn to_json(&self) -> serde_json::Value {
        let data = serde_json::from_slice(&self.data).unwrap_or(serde_json::Value::Null);
        let state = Some(&self.state).filter(|state| !state.is_empty());
        serde_json::json!({"type": self.r#type, "message": self.message, "data": data, "state": state})
    }

    pub fn from_json(json: &serde_json::Value) -> Self {
        let text = |key: &str| json[key].as_str().unwrap_or_default().to_owned();
        let data = json["data"].to_string().into();
        Self {
            r#type: text("type"),
            message: text("message"),
            data,
            state: text("state"),
            in_doubt: false,
        }
    }
}

impl facts::Closing {
    pub fn failure(fault: trace::Fault) -> Self {
        Self {
            status: trace::Status::Failed.into(),
            fault: Some(fault),
            undoes: true,
            ..Self::default()
        }
    }

    pub fn cancellation(undoes: bool) -> Self {
        Self {
            status: trace::Status::Cancelled.into(),
            undoes,
            ..Self::default()
        }
    }
}

impl flow::PathRange {
    /// A path and all inside it.
    pub fn of(path: bytes::Bytes) -> Self {
        Self {
            prefix: path.clone(),
            first: path,
        }
    }
}

impl flow::UndoRecord {
    /// As against a checkpoint, which has nothing to undo.
    pub fn is_work(&self) -> bool {
        !matches!(self.kind, Some(flow::undo_record::Kind::Checkpoint(_)))
    }
}

impl trace::Incident {
    /// The form that the API shows.
    pub fn to_json(&self, instance: &str, service: &str) -> serde_json::Value {
        serde_json::json!({
            "instance": instance, "service": service, "number": self.number, "state": self.state, "kind": self.kind,
            "fault": self.fault.as_ref().map(trace::Fault::to_json), "opened_at": self.opened_at,
        })
    }
}

impl trace::candidate::Outcome {
    /// The spelling in the trace tables.
    pub fn name(self) -> &'static str {
        match self {
            Self::NotNeeded => "not_needed",
            Self::Chosen => "chosen",
            Self::Ineligible => "ineligible",
            Self::NoBid => "no_bid",
            Self::NotAccepted => "not_accepted",
            Self::Unavailable => "unavailable",
            Self::InDoubt => "in_doubt",
        }
    }
}

impl facts::notice::Event {
    pub const ALL: [Self; 3] = [Self::Cancel, Self::Freeze, Self::Resume];

    /// The spelling in a mesh file, and in what the service is sent.
    pub fn name(self) -> &'static str {
        match self {
            Self::Cancel => "cancel",
            Self::Freeze => "freeze",
            Self::Resume => "resume",
        }
    }
}

impl work::item::Status {
    /// The spelling in the API and the trace tables.
    pub fn name(self) -> String {
        self.as_str_name().trim_start_matches("STATUS_").to_lowercase()
    }

    pub fn has_ended(self) -> bool {
        matches!(self, Self::Completed | Self::Skipped | Self::Withdrawn | Self::Failed)
    }

    /// Whether the item is in one person's queue.
    pub fn is_held(self) -> bool {
        matches!(self, Self::Allocated | Self::Starting | Self::Started | Self::Suspended)
    }
}

impl work::Item {
    /// Names its state among those of all services.
    pub fn task(&self) -> String {
        format!("{}/{}", self.service, self.state)
    }

    pub fn holder(&self) -> Option<&str> {
        self.status().is_held().then_some(&self.person)
    }
}

impl trace::Summary {
    /// That of a child which has ended, and is not an instance.
    pub fn of(outcome: Result<bytes::Bytes, trace::Fault>) -> Self {
        match outcome {
            Ok(output) => Self {
                status: trace::Status::Completed.into(),
                output,
                ..Self::default()
            },
            Err(fault) => Self {
                status: trace::Status::Failed.into(),
                fault: Some(fault),
                ..Self::default()
            },
        }
    }

    pub fn with_status(status: trace::Status) -> Self {
        Self {
            status: status.into(),
            ..Self::default()
        }
    }
}

/// The two parts of `node/name`.
pub fn split_service(service: &str) -> (&str, &str) {
    service.split_once('/').unwrap_or((service, ""))
}

/// A price or a score in JSON, where a whole one has no fraction.
pub fn amount(number: f64) -> serde_json::Value {
    if number.fract() == 0.0 && number.abs() < 9e15 {
        (number as i64).into()
    } else {
        number.into()
    }
}
