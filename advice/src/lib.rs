//! Finds in the traces of selfserv where scopes should be split or merged.
