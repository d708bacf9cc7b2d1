//! What any `Dataplane` must do, shown with real traffic between two of them.

mod forwarding;
mod gate;
mod no_path;
mod sizes;
mod uplinks;
