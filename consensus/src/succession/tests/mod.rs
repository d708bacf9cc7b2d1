mod appointing;
mod bench;
mod hearing;
mod serving;

use bench::Bench;

use super::*;
use crate::state::Cause;

const A: usize = 0;
const B: usize = 1;
const C: usize = 2;

fn announces(action: &Action) -> bool {
    matches!(action, Action::Announce(_))
}

fn answers(action: &Action) -> bool {
    matches!(action, Action::OpenGate { answer, .. } if !answer.is_zero())
}
