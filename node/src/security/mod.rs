//! Who is who, and what may be reached from where.

mod credentials;
mod exposure;
mod pem;
mod tls;

pub(crate) use credentials::{Chain, Credentials};
pub(crate) use exposure::{check_exposure, is_loopback};
pub(crate) use tls::Side;
pub use tls::client_tls;
