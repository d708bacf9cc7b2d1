//! Two edges' pairings against each other, on virtual time.

mod sessions;
mod steering;
mod world;
