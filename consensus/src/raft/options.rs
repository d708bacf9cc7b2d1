//! What a member is started with.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::{OpenError, Tls};
use crate::{ClusterKey, certs};

#[derive(Clone, Debug)]
pub struct Options {
    pub name: String,
    pub state_dir: PathBuf,
    pub key: ClusterKey,
    /// `None` for a lone gateway, which listens on nothing.
    pub network: Option<Network>,
}

#[derive(Clone, Debug)]
pub struct Network {
    /// Includes this member, which listens on its address. These found the cluster if all are empty; after
    /// that they are only places to ask, and the replicated list decides who is a member.
    pub members: Vec<Member>,
    pub tls: Tls,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    /// `0.0.0.0:0` for a lone gateway.
    pub address: SocketAddr,
}

impl Default for Member {
    fn default() -> Self {
        Self { name: String::new(), address: (Ipv4Addr::UNSPECIFIED, 0).into() }
    }
}

impl Member {
    pub(super) fn check(&self) -> Result<(), String> {
        certs::check_name(&self.name).map_err(|error| error.to_string())?;
        if self.address.ip().is_unspecified() || self.address.port() == 0 {
            return Err(format!("the other members can't reach {} at {}", self.name, self.address));
        }
        Ok(())
    }
}

impl Options {
    /// Checks the network settings, and returns this member.
    pub(super) fn me(&self) -> Result<Member, OpenError> {
        let Some(Network { members, tls }) = &self.network else {
            return Ok(Member { name: self.name.clone(), ..Member::default() });
        };
        for (i, member) in members.iter().enumerate() {
            member.check().map_err(OpenError::Config)?;
            if let Some(twin) =
                members[..i].iter().find(|m| m.name == member.name || m.address == member.address)
            {
                let pair = format!("{} and {}", twin.name, member.name);
                return Err(OpenError::Config(format!("the members {pair} share a name or an address")));
            }
        }
        let me = members.iter().find(|member| member.name == self.name).ok_or_else(|| {
            OpenError::Config(format!("{} is not among the cluster's members: list it there", self.name))
        })?;
        tls.check(&self.name).map_err(|error| OpenError::Config(error.to_string()))?;
        Ok(me.clone())
    }
}
