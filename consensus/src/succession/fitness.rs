//! Why a gateway shouldn't be active, and how much that matters.

use serde::{Deserialize, Serialize};

/// In order of precedence: a member with several troubles reports the first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, thiserror::Error)]
#[serde(rename_all = "snake_case")]
pub enum Unfit {
    #[error("it is shutting down")]
    Leaving,
    #[error("it has lost its switch")]
    Switch,
    #[error("its LAN link is down")]
    LanLink,
    #[error("its WAN link is down")]
    WanLink,
    #[error("its Raft storage has failed or it is no longer a member")]
    Storage,
    #[error("it is out of touch with the Raft leader")]
    CutOff,
    #[error("its kernel's forwarding is off")]
    Forwarding,
    #[error("one of its WAN links is down")]
    Uplink,
    #[error("its BGP session is down")]
    Bgp,
    #[error("it is still starting")]
    Starting,
}

impl Unfit {
    /// What an operator can do about it.
    pub fn remedy(self) -> &'static str {
        match self {
            Self::Leaving => "start it again",
            Self::LanLink | Self::WanLink | Self::Uplink => "check the cable and `ip link` there",
            Self::Storage => "see `tango status` there",
            Self::CutOff => "check TCP on the cluster's port",
            Self::Switch | Self::Forwarding | Self::Bgp => "run `tango doctor` there",
            Self::Starting => "see its log if this lasts",
        }
    }

    /// Whether the gateway could still learn of an appointment and act on it.
    pub(super) fn can_take_over(self) -> bool {
        !matches!(self, Self::Leaving | Self::Storage | Self::CutOff)
    }
}

/// The active gives way only to a better grade, so a fault that all gateways share moves nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Grade {
    Leaving,
    Disconnected,
    /// It may well be forwarding.
    Impaired,
    Fit,
}

impl Grade {
    pub(super) fn of(unfit: Option<Unfit>) -> Self {
        match unfit {
            None => Self::Fit,
            Some(Unfit::Leaving) => Self::Leaving,
            Some(Unfit::Switch | Unfit::LanLink | Unfit::WanLink) => Self::Disconnected,
            Some(
                Unfit::Storage
                | Unfit::CutOff
                | Unfit::Forwarding
                | Unfit::Uplink
                | Unfit::Bgp
                | Unfit::Starting,
            ) => Self::Impaired,
        }
    }
}
