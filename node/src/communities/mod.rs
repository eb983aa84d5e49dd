//! The communities that this node hosts, and its services' memberships of those that others host.
//!
//! The `store` keeps both. `membership` changes them on request, `leases` renews them, and `cycles` keeps a
//! community from containing itself.

mod cycles;
mod leases;
mod membership;
mod store;

pub(crate) use membership::Change;
pub(crate) use store::Communities;
