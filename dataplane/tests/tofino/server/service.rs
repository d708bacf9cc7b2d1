//! BF Runtime's calls: who may make them, and how their failures come back.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};

use futures::stream::{self, BoxStream, StreamExt};
use prost::Message;
use tango_proto::bfruntime::bf_runtime_server::BfRuntime;
use tango_proto::bfruntime::stream_message_response::Update;
use tango_proto::bfruntime::{self as api, TargetDevice};
use tokio::sync::mpsc;
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Code, Request, Response, Status, Streaming};

use super::tables::Tables;

type Reply<T> = Result<Response<T>, Status>;
type Replies<T> = BoxStream<'static, Result<T, Status>>;

pub(super) struct State {
    program: String,
    pub(super) tables: Tables,
    subscribers: BTreeMap<u32, mpsc::UnboundedSender<Update>>,
    pub(super) holder: Option<u32>,
}

pub(super) struct Service(pub(super) Arc<Mutex<State>>);

impl State {
    pub(super) fn new(program: &str, tables: Tables) -> Self {
        Self { program: program.into(), tables, subscribers: BTreeMap::new(), holder: None }
    }

    /// What another client's warm start does: the tables are emptied, and everybody stays connected.
    pub(super) fn reload(&mut self) {
        self.tables = Tables::new(self.tables.description.clone());
        for subscriber in self.subscribers.values() {
            let _ = subscriber.send(Update::SetForwardingPipelineConfigResponse(Default::default()));
        }
    }

    pub(super) fn lose_clients(&mut self) {
        (self.subscribers, self.holder) = Default::default();
    }

    fn admit(&self, client: u32, target: Option<TargetDevice>) -> Result<(), Status> {
        let everywhere = TargetDevice { device_id: 0, pipe_id: 0xffff, direction: 0xff, prsr_id: 0xff };
        if self.holder != Some(client) {
            Err(Status::unknown("Unable to get bound_program"))
        } else if target != Some(everywhere) {
            Err(Status::invalid_argument("the tables are the same in every pipe and parser"))
        } else {
            Ok(())
        }
    }
}

#[tonic::async_trait]
impl BfRuntime for Service {
    type ReadStream = Replies<api::ReadResponse>;
    type StreamChannelStream = Replies<api::StreamMessageResponse>;

    async fn write(&self, request: Request<api::WriteRequest>) -> Reply<api::WriteResponse> {
        let (request, mut state) = (request.into_inner(), self.0.lock().unwrap());
        state.admit(request.client_id, request.target)?;
        gather(&state.tables.write(&request.updates)).map(|()| Response::new(api::WriteResponse {}))
    }

    async fn read(&self, request: Request<api::ReadRequest>) -> Reply<Self::ReadStream> {
        let (request, state) = (request.into_inner(), self.0.lock().unwrap());
        state.admit(request.client_id, request.target)?;
        let outcomes: Vec<_> = request.entities.iter().map(|query| state.tables.read(query)).collect();
        let failure = gather(&outcomes).err().map(Err);
        let answer = api::ReadResponse { entities: outcomes.into_iter().flatten().collect() };
        Ok(Response::new(stream::iter([Ok(answer)].into_iter().chain(failure)).boxed()))
    }

    async fn set_forwarding_pipeline_config(
        &self,
        request: Request<api::SetForwardingPipelineConfigRequest>,
    ) -> Reply<api::SetForwardingPipelineConfigResponse> {
        let (request, mut state) = (request.into_inner(), self.0.lock().unwrap());
        if !state.subscribers.contains_key(&request.client_id) {
            return Err(Status::unavailable("Unknown client"));
        }
        if !matches!(&request.config[..], [only] if only.p4_name == state.program) || request.device_id != 0 {
            return Err(Status::not_found("no such program"));
        }
        if state.holder.is_some() {
            return Err(Status::already_exists("the program has a holder"));
        }
        state.holder = Some(request.client_id);
        Ok(Response::new(Default::default()))
    }

    async fn get_forwarding_pipeline_config(
        &self,
        request: Request<api::GetForwardingPipelineConfigRequest>,
    ) -> Reply<api::GetForwardingPipelineConfigResponse> {
        if request.get_ref().device_id != 0 {
            return Err(Status::unknown("Unexpected error in RPC handling"));
        }
        let state = self.0.lock().unwrap();
        let mut bfruntime_info = state.tables.description.to_string().into_bytes();
        // The real answer has the compiled program too, which takes it past gRPC's usual limit.
        bfruntime_info.extend_from_slice(&vec![b' '; 4 << 20]);
        let config = vec![api::ForwardingPipelineConfig { p4_name: state.program.clone(), bfruntime_info }];
        Ok(Response::new(api::GetForwardingPipelineConfigResponse { config }))
    }

    async fn stream_channel(
        &self,
        request: Request<Streaming<api::StreamMessageRequest>>,
    ) -> Reply<Self::StreamChannelStream> {
        let mut requests = request.into_inner();
        let first = requests.message().await?.filter(|first| first.subscribe.is_some());
        let client = first.ok_or_else(|| Status::invalid_argument("no subscription"))?.client_id;
        let (updates, replies) = mpsc::unbounded_channel();
        updates.send(Update::Subscribe(Default::default())).unwrap();
        assert!(
            self.0.lock().unwrap().subscribers.insert(client, updates).is_none(),
            "two clients share an id"
        );

        let state = self.0.clone();
        tokio::spawn(async move {
            while let Ok(Some(_)) = requests.message().await {}
            let mut state = state.lock().unwrap();
            state.subscribers.remove(&client);
            state.holder.take_if(|holder| *holder == client);
        });
        let reply = |update| Ok(api::StreamMessageResponse { update: Some(update) });
        Ok(Response::new(UnboundedReceiverStream::new(replies).map(reply).boxed()))
    }
}

/// One status for a batch, whose details stop at the last failure.
fn gather<T>(outcomes: &[Result<T, Status>]) -> Result<(), Status> {
    let Some(last) = outcomes.iter().rposition(Result::is_err) else { return Ok(()) };
    let details = outcomes[..=last].iter().map(|outcome| {
        let error = outcome.as_ref().err().map(|status| api::Error {
            canonical_code: status.code().into(),
            message: status.message().into(),
        });
        let type_url = "type.googleapis.com/bfrt_proto.Error".into();
        prost_types::Any { type_url, value: error.unwrap_or_default().encode_to_vec() }
    });
    let status = api::Status {
        code: Code::Unknown.into(),
        message: "Error Status".into(),
        details: details.collect(),
    };
    Err(Status::with_details(Code::Unknown, &status.message, status.encode_to_vec().into()))
}
