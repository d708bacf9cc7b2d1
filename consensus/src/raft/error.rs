//! Why a cluster refuses to start or to change.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;

use super::FORMAT;
use crate::state::Rejection;

/// Whatever was refused is left as it was found.
#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("{0}")]
    Config(String),
    #[error("can't listen on {address} for the other members: {cause}")]
    Listen { address: SocketAddr, cause: io::Error },
    #[error("can't use {}: {cause}", path.display())]
    Io { path: PathBuf, cause: io::Error },
    #[error("another tango is using {}: stop it, or choose another state_dir", .0.display())]
    InUse(PathBuf),
    #[error("{what} has format {found} and this release reads up to {FORMAT}: run a newer tango")]
    Newer { what: String, found: u32 },
    #[error(
        "the state in {} is damaged: {cause}. Move it away, then rejoin with `tango member add` on a live \
         member, or use `tango restore`",
        path.display()
    )]
    Damaged { path: PathBuf, cause: String },
    #[error("this is not an intact Tango backup: {0}")]
    BadBackup(String),
    #[error("the state in {} belongs to {owner}, not to {name}: choose another state_dir", path.display())]
    OtherMember { path: PathBuf, owner: String, name: String },
    #[error("{0} was written under another cluster key: put the original key back")]
    WrongKey(String),
    #[error("{} holds an edge's state already: move it away to restore a backup there", .0.display())]
    Occupied(PathBuf),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ProposeError {
    /// The command was committed and changed nothing.
    #[error(transparent)]
    Rejected(Rejection),
    /// The command may still be committed later.
    #[error("the cluster has no quorum: most of its members must be running and in reach of each other")]
    NoQuorum,
    /// This member takes no part. A command that was under way when that began may still be committed.
    #[error("{0}")]
    Fault(String),
    #[error("the change can't be stored: {0}")]
    Invalid(String),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MemberError {
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Unavailable(#[from] ProposeError),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("can't ask {member}: {cause}")]
pub struct CallError {
    pub member: String,
    pub cause: String,
}
