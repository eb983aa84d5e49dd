//! XQuery.
