//! Why a request was refused, in the terms that both APIs share.

use selfserv_language::source::{Diagnostics, Source};

#[derive(Clone, Debug, thiserror::Error)]
#[error("{detail}")]
#[non_exhaustive]
pub struct Problem {
    pub kind: ProblemKind,
    pub detail: String,
    /// For a definition: each mistake with its line and column.
    pub diagnostics: Option<serde_json::Value>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ProblemKind {
    BadRequest,
    Unauthenticated,
    Forbidden,
    NotFound,
    Gone,
    MethodNotAllowed,
    Conflict,
    TooLarge,
    InvalidDefinition,
    InvalidInput,
    ProviderUnreachable,
    Overloaded,
    Unavailable,
    Internal,
}

impl ProblemKind {
    pub(crate) fn because(self, detail: impl Into<String>) -> Problem {
        Problem {
            kind: self,
            detail: detail.into(),
            diagnostics: None,
        }
    }

    /// For a refusal that a peer or another replica has sent.
    pub(crate) fn named(name: &str) -> Self {
        use ProblemKind::*;
        let kinds = [
            BadRequest,
            Forbidden,
            NotFound,
            Gone,
            Conflict,
            TooLarge,
            InvalidInput,
            Overloaded,
            Unavailable,
        ];
        kinds
            .into_iter()
            .find(|kind| kind.codes().0 == name)
            .unwrap_or(Self::Internal)
    }

    /// The stable name, the HTTP status and the gRPC code.
    pub(crate) fn codes(self) -> (&'static str, u16, tonic::Code) {
        use tonic::Code;
        match self {
            Self::BadRequest => ("bad_request", 400, Code::InvalidArgument),
            Self::NotFound => ("not_found", 404, Code::NotFound),
            Self::Unauthenticated => ("unauthenticated", 401, Code::Unauthenticated),
            Self::Forbidden => ("forbidden", 403, Code::PermissionDenied),
            Self::Gone => ("gone", 410, Code::NotFound),
            Self::MethodNotAllowed => ("method_not_allowed", 405, Code::Unimplemented),
            Self::Conflict => ("conflict", 409, Code::FailedPrecondition),
            Self::TooLarge => ("too_large", 413, Code::OutOfRange),
            Self::InvalidDefinition => ("invalid_definition", 422, Code::InvalidArgument),
            Self::InvalidInput => ("invalid_input", 422, Code::InvalidArgument),
            Self::ProviderUnreachable => ("provider_unreachable", 424, Code::FailedPrecondition),
            Self::Overloaded => ("overloaded", 429, Code::ResourceExhausted),
            Self::Internal => ("internal", 500, Code::Internal),
            Self::Unavailable => ("unavailable", 503, Code::Unavailable),
        }
    }
}

impl Problem {
    /// For a file with mistakes in it.
    pub(crate) fn about(kind: ProblemKind, source: &Source, diagnostics: &Diagnostics) -> Self {
        Self {
            kind,
            detail: diagnostics.render(source, false),
            diagnostics: Some(diagnostics.to_json(source)),
        }
    }

    pub(crate) fn key_reused() -> Self {
        ProblemKind::InvalidInput.because("this idempotency key has been used for the same command with other data")
    }

    pub(crate) fn stopping() -> Self {
        ProblemKind::Unavailable.because("the node is stopping")
    }

    pub(crate) fn internal(error: impl std::fmt::Display) -> Self {
        ProblemKind::Internal.because(error.to_string())
    }
}

impl From<Problem> for tonic::Status {
    fn from(problem: Problem) -> Self {
        // The message travels in a header, and clients limit those.
        Self::new(problem.kind.codes().2, format!("{:.2000}", problem.detail))
    }
}
