//! Each call of the API.

use futures::future::join_all;
use futures::stream::BoxStream;
use tango_consensus::raft::{Member, MemberError};
use tango_consensus::state::{Command, State, Write};
use tango_consensus::succession::Refusal;
use tango_proto::admin::{self as api, admin_server};
use tonic::{Request, Response, Status};

use super::caller::Author;
use super::change::{self, in_force, refusal};
use super::explain::{Flow, explain};
use super::{Admin, audit, circuits, edits, events, passive, seed, status, tenants};
use crate::config::{Invitation, Settings};
use crate::failover::RequestError;

type Answer<T> = Result<Response<T>, Status>;

#[tonic::async_trait]
impl admin_server::Admin for Admin {
    type WatchEventsStream = BoxStream<'static, Result<api::Event, Status>>;

    async fn get_status(&self, _: Request<api::GetStatusRequest>) -> Answer<api::Status> {
        Ok(self.status().await.into())
    }

    async fn watch_events(
        &self,
        request: Request<api::WatchEventsRequest>,
    ) -> Answer<Self::WatchEventsStream> {
        Ok(events::watch(&self.wiring, request.into_inner()).into())
    }

    async fn explain(&self, request: Request<api::Flow>) -> Answer<api::Explanation> {
        let (flow, settings) = (Flow::read(request.into_inner())?, in_force(&self.state())?);
        let status = self.status().await;
        let steered = passive::explain(&settings, &self.state(), status.passive.as_ref(), &flow);
        Ok(steered.unwrap_or_else(|| explain(&settings, &status.peers, &flow)).into())
    }

    async fn get_settings(&self, _: Request<api::GetSettingsRequest>) -> Answer<api::Settings> {
        let state = self.state();
        let (settings, version) = (in_force(&state)?, state.version(Settings::DOCUMENT));
        Ok(api::Settings { version, toml: settings.to_toml(), json: serde_json::json!(settings).to_string() }
            .into())
    }

    async fn list_peers(&self, _: Request<api::ListPeersRequest>) -> Answer<api::Peers> {
        Ok(api::Peers { peers: in_force(&self.state())?.peers.iter().map(edits::describe_peer).collect() }
            .into())
    }

    async fn get_invitation(&self, _: Request<api::GetInvitationRequest>) -> Answer<api::Invitation> {
        let key = self
            .public_key
            .ok_or_else(|| Status::failed_precondition("a witness has no identity: ask a gateway"))?;
        Ok(api::Invitation { invitation: Invitation::new(&in_force(&self.state())?.edge, key).to_string() }
            .into())
    }

    async fn get_audit(&self, _: Request<api::GetAuditRequest>) -> Answer<api::Audit> {
        Ok(audit::read(&self.state()).into())
    }

    async fn get_discovery(&self, _: Request<api::GetDiscoveryRequest>) -> Answer<api::DiscoveryProgress> {
        Ok(self.discovery()?.into())
    }

    async fn get_announcements(
        &self,
        _: Request<api::GetAnnouncementsRequest>,
    ) -> Answer<api::Announcements> {
        Ok(self.announcements()?.into())
    }

    async fn rerun_discovery(
        &self,
        request: Request<api::RerunDiscoveryRequest>,
    ) -> Answer<api::DiscoveryRerun> {
        let (author, api::RerunDiscoveryRequest { peer }) = Author::of(request)?;
        Ok(self.rerun(&author, peer).await?.into())
    }

    async fn apply_settings(&self, request: Request<api::ApplySettingsRequest>) -> Answer<api::Change> {
        let (author, api::ApplySettingsRequest { toml, replaces, dry_run }) = Author::of(request)?;
        let settings = Settings::from_toml(&toml).map_err(|problem| {
            Status::invalid_argument(format!(
                "nothing was changed: line {}: {problem}",
                problem.line.unwrap_or(1)
            ))
        })?;
        let edit = |state: &State| match state.version(Settings::DOCUMENT) {
            version if replaces.is_none_or(|read| read == version) => Ok(settings.clone()),
            version => {
                Err(Status::aborted(format!("the settings have moved on to version {version}: look again")))
            }
        };
        Ok(change::apply(&self.wiring, (&author, "apply"), dry_run, edit).await?.into())
    }

    async fn accept_peer(&self, request: Request<api::AcceptPeerRequest>) -> Answer<api::Change> {
        let (author, request) = Author::of(request)?;
        let edit = |state: &State| edits::accept_peer(in_force(state)?, &request);
        Ok(change::apply(&self.wiring, (&author, "peer accept"), request.dry_run, edit).await?.into())
    }

    async fn remove_peer(&self, request: Request<api::RemovePeerRequest>) -> Answer<api::Change> {
        let (author, api::RemovePeerRequest { name }) = Author::of(request)?;
        let edit = |state: &State| edits::remove_peer(in_force(state)?, &name);
        Ok(change::apply(&self.wiring, (&author, "peer remove"), false, edit).await?.into())
    }

    async fn pin(&self, request: Request<api::PinRequest>) -> Answer<api::Change> {
        let (author, request) = Author::of(request)?;
        let edit = |state: &State| {
            let paths =
                state.peers.get(&request.peer).into_iter().flat_map(|peer| peer.paths.keys().copied());
            edits::pin(in_force(state)?, &request, &paths.collect::<Vec<_>>())
        };
        let action = if request.path.is_some() { "pin" } else { "unpin" };
        Ok(change::apply(&self.wiring, (&author, action), false, edit).await?.into())
    }

    async fn get_atlas(&self, _: Request<api::GetAtlasRequest>) -> Answer<api::Atlas> {
        Ok(self.forwarding.atlas().await.map_err(Status::failed_precondition)?.into())
    }

    async fn reserve_circuit(&self, request: Request<api::ReserveCircuitRequest>) -> Answer<api::Change> {
        let (author, request) = Author::of(request)?;
        let edit = |state: &State| circuits::reserve(in_force(state)?, &request);
        Ok(change::apply(&self.wiring, (&author, "circuit reserve"), false, edit).await?.into())
    }

    async fn chain_circuit(&self, request: Request<api::ChainCircuitRequest>) -> Answer<api::Change> {
        let (author, request) = Author::of(request)?;
        let edit = |state: &State| circuits::chain(in_force(state)?, &request);
        Ok(change::apply(&self.wiring, (&author, "circuit chain"), false, edit).await?.into())
    }

    async fn release_circuit(&self, request: Request<api::ReleaseCircuitRequest>) -> Answer<api::Change> {
        let (author, api::ReleaseCircuitRequest { name }) = Author::of(request)?;
        let edit = |state: &State| circuits::release(in_force(state)?, &name);
        Ok(change::apply(&self.wiring, (&author, "circuit release"), false, edit).await?.into())
    }

    async fn change_passive(&self, request: Request<api::ChangePassiveRequest>) -> Answer<api::Change> {
        let (author, request) = Author::of(request)?;
        let edit = |state: &State| passive::change(in_force(state)?, &request);
        Ok(change::apply(&self.wiring, (&author, "passive"), false, edit).await?.into())
    }

    async fn add_tenant(&self, request: Request<api::AddTenantRequest>) -> Answer<api::Change> {
        let (author, request) = Author::of(request)?;
        let edit = |state: &State| tenants::add(in_force(state)?, &request);
        Ok(change::apply(&self.wiring, (&author, "tenant add"), false, edit).await?.into())
    }

    async fn remove_tenant(&self, request: Request<api::RemoveTenantRequest>) -> Answer<api::Change> {
        let (author, api::RemoveTenantRequest { name }) = Author::of(request)?;
        let edit = |state: &State| tenants::remove(in_force(state)?, &name);
        Ok(change::apply(&self.wiring, (&author, "tenant remove"), false, edit).await?.into())
    }

    async fn get_tenant_config(
        &self,
        request: Request<api::GetTenantConfigRequest>,
    ) -> Answer<api::TenantConfig> {
        Ok(self.tenant_config(request.into_inner()).await?.into())
    }

    async fn handover(&self, request: Request<api::HandoverRequest>) -> Answer<api::Active> {
        let (author, api::HandoverRequest { gateway }) = Author::of(request)?;
        self.failover.handover(gateway.as_deref()).await.map_err(move_refusal)?;
        let active = self.active();
        audit::record(&self.wiring, &author, &format!("handover to {}", active.active())).await;
        Ok(active.into())
    }

    async fn drain(&self, request: Request<api::DrainRequest>) -> Answer<api::Active> {
        let (author, api::DrainRequest { gateway, undo }) = Author::of(request)?;
        let gateway = gateway.unwrap_or_else(|| self.wiring.config.gateway.name.clone());
        self.failover.drain(&gateway, !undo).await.map_err(move_refusal)?;
        audit::record(
            &self.wiring,
            &author,
            &format!("drain {}{gateway}", if undo { "--undo " } else { "" }),
        )
        .await;
        Ok(self.active().into())
    }

    async fn rekey(&self, request: Request<api::RekeyRequest>) -> Answer<api::Rekeyed> {
        let (author, api::RekeyRequest { peer }) = Author::of(request)?;
        let settings = in_force(&self.state())?;
        let peers = match &peer {
            Some(name) => std::slice::from_ref(&settings.peers[edits::find_peer(&settings, name)?]),
            None => &settings.peers,
        };
        let outcomes = join_all(peers.iter().map(|peer| self.forwarding.rekey(&peer.name))).await;
        let (mut rekeyed, mut failures) = (api::Rekeyed::default(), Vec::new());
        for (peer, outcome) in peers.iter().zip(outcomes) {
            match outcome {
                Ok(generation) => drop(rekeyed.generations.insert(peer.name.clone(), generation)),
                Err(cause) => failures.push(cause),
            }
        }
        if !rekeyed.generations.is_empty() {
            let done = Vec::from_iter(rekeyed.generations.keys().cloned()).join(", ");
            audit::record(&self.wiring, &author, &format!("rekey {done}")).await;
            failures.iter_mut().take(1).for_each(|first| *first = format!("rekeyed only {done}\n{first}"));
        }
        if failures.is_empty() {
            Ok(rekeyed.into())
        } else {
            Err(Status::failed_precondition(failures.join("\n")))
        }
    }

    async fn add_member(&self, request: Request<api::AddMemberRequest>) -> Answer<api::Members> {
        let (author, api::AddMemberRequest { name, address }) = Author::of(request)?;
        let member = Member { name: name.clone(), address: edits::word("address", &address)? };
        self.wiring.cluster.add_member(member).await.map_err(member_refusal)?;
        audit::record(&self.wiring, &author, &format!("member add {name} {address}")).await;
        Ok(api::Members { members: self.members() }.into())
    }

    async fn remove_member(&self, request: Request<api::RemoveMemberRequest>) -> Answer<api::Members> {
        let (author, api::RemoveMemberRequest { name }) = Author::of(request)?;
        if self
            .members()
            .iter()
            .any(|member| member.name == name && member.role == "active" && member.state == "up")
        {
            return Err(Status::failed_precondition(format!("{name} is active: run `tango handover` first")));
        }
        self.wiring.cluster.remove_member(&name).await.map_err(member_refusal)?;
        audit::record(&self.wiring, &author, &format!("member remove {name}")).await;
        if name != self.wiring.config.gateway.name {
            // A later member of this name starts undrained, and its file doesn't count as an edit of this one's.
            let records = [seed::record_of(&name), super::switches::record_of(&name)];
            let forget = records.map(|name| Write { name, replaces: None, value: None });
            for command in [
                Command::Write { by: None, writes: forget.into() },
                Command::Drain { gateway: name, drained: false },
            ] {
                self.wiring.cluster.propose(command).await.map_err(refusal)?;
            }
        }
        Ok(api::Members { members: self.members() }.into())
    }

    async fn backup(&self, request: Request<api::BackupRequest>) -> Answer<api::BackupFile> {
        let (author, _) = Author::of(request)?;
        let contents = self.wiring.cluster.backup().map_err(refusal)?;
        // Only logged: scheduled backups would otherwise push the changes out of the replicated audit.
        audit::announce(&self.wiring, &audit::entry(&self.wiring, &author, "backup", &[]));
        Ok(api::BackupFile { contents }.into())
    }
}

impl Admin {
    fn state(&self) -> std::sync::Arc<State> {
        self.wiring.cluster.state().borrow().clone()
    }

    fn active(&self) -> api::Active {
        let state = self.state();
        let drained = state.drained.iter().cloned().collect();
        api::Active { active: status::active(&state), tenure: state.tenure().get(), drained }
    }
}

fn move_refusal(error: RequestError) -> Status {
    match error {
        RequestError::Uncommitted(error) => refusal(error),
        RequestError::Refused(Refusal::NoQuorum) => Status::unavailable(error.to_string()),
        RequestError::Refused(Refusal::Unknown { .. }) => Status::not_found(error.to_string()),
        RequestError::Refused(_) | RequestError::Unfinished => Status::failed_precondition(error.to_string()),
    }
}

fn member_refusal(error: MemberError) -> Status {
    match error {
        MemberError::Refused(cause) => Status::failed_precondition(cause),
        MemberError::Unavailable(error) => refusal(error),
    }
}
