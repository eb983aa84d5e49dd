//! The gRPC service, with health and reflection.

use super::StartOptions;
use super::access::Caller;
use super::extract::{IDEMPOTENCY_KEY, keyed};
use crate::deployment::Deployment;
use crate::node::Node;
use crate::problem::Problem;
use selfserv_language::data::MAX_VALUE_BYTES;
use selfserv_language::source::Source;
use selfserv_proto::API_DESCRIPTORS;
use selfserv_proto::api::selfserv_server::{SERVICE_NAME, Selfserv, SelfservServer};
use selfserv_proto::api::{self, Instance, InstanceRequest};
use selfserv_proto::trace::{Fault, Summary};
use std::time::Duration;
use tonic::codec::CompressionEncoding;
use tonic::service::Routes;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;

pub(super) fn router(node: &Node) -> Result<axum::Router, String> {
    let service = SelfservServer::new(node.clone())
        .accept_compressed(CompressionEncoding::Gzip)
        .max_decoding_message_size(2 * MAX_VALUE_BYTES);
    Ok(standard_grpc_services(node, SERVICE_NAME, API_DESCRIPTORS)?
        .add_service(service)
        .prepare()
        .into_axum_router())
}

/// Health that follows `/readyz`, and reflection in both of the versions that tools ask for.
pub(crate) fn standard_grpc_services(
    node: &Node,
    service: &'static str,
    descriptors: &'static [u8],
) -> Result<Routes, String> {
    let (reporter, health_service) = tonic_health::server::health_reporter();
    let health = node.parts.health.clone();
    tokio::spawn(async move {
        let mut troubles = health.troubles.subscribe();
        loop {
            let is_last = health.draining.is_cancelled();
            let status = if health.readiness().is_ok() {
                ServingStatus::Serving
            } else {
                ServingStatus::NotServing
            };
            for name in ["", service] {
                reporter.set_service_status(name, status).await;
            }
            if is_last {
                return;
            }
            health.draining.run_until_cancelled(troubles.changed()).await;
        }
    });
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(descriptors)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
    };
    Ok(Routes::new(health_service)
        .add_service(reflection().build_v1().map_err(|error| error.to_string())?)
        .add_service(reflection().build_v1alpha().map_err(|error| error.to_string())?))
}

type Answer<T> = Result<Response<T>, Status>;

fn deployment(
    Deployment {
        service,
        version,
        policy_set,
        rule_set,
        nodes,
        warnings,
    }: Deployment,
) -> api::Deployment {
    api::Deployment {
        service,
        version,
        policy_set,
        rule_set,
        nodes,
        warnings,
    }
}

fn json(bytes: &[u8]) -> String {
    if bytes.is_empty() {
        "null".into()
    } else {
        String::from_utf8_lossy(bytes).into_owned()
    }
}

fn fault(
    Fault {
        r#type,
        message,
        data,
        state,
        ..
    }: Fault,
) -> api::Fault {
    api::Fault {
        data_json: json(&data),
        r#type,
        message,
        state,
    }
}

/// From the form that the HTTP API shows.
fn incident(shown: &serde_json::Value) -> api::Incident {
    let text = |key: &str| shown[key].as_str().unwrap_or_default().to_owned();
    api::Incident {
        instance: text("instance"),
        service: text("service"),
        number: shown["number"].as_u64().unwrap_or_default(),
        state: text("state"),
        kind: text("kind"),
        fault: Some(fault(Fault::from_json(&shown["fault"]))),
        opened_at: shown["opened_at"].as_i64().unwrap_or_default(),
    }
}

fn instance(outcome: Result<Summary, Problem>) -> Answer<Instance> {
    let summary = outcome?;
    let status = summary.status().name().into();
    let incidents = summary
        .incidents
        .iter()
        .map(|open| incident(&open.to_json(&summary.id, &summary.service)))
        .collect();
    let Summary {
        id,
        service,
        version,
        started_at,
        ended_at,
        output,
        parent,
        ..
    } = summary;
    let output_json = json(&output);
    let fault = summary.fault.map(fault);
    Ok(Response::new(Instance {
        id,
        service,
        version,
        status,
        output_json,
        fault,
        started_at,
        ended_at,
        parent,
        incidents,
    }))
}

fn member(outcome: Result<serde_json::Value, Problem>) -> Answer<api::MemberReply> {
    Ok(Response::new(api::MemberReply {
        member_json: outcome?.to_string(),
    }))
}

fn keyed_by<T>(node: &Node, request: &Request<T>) -> Result<Node, Problem> {
    keyed(node, request.metadata().get(IDEMPOTENCY_KEY).map(|key| key.as_bytes()))
}

fn milliseconds(count: u32) -> Duration {
    Duration::from_millis(count.into())
}

#[tonic::async_trait]
impl Selfserv for Node {
    async fn deploy(&self, request: Request<api::DeployRequest>) -> Answer<api::Deployment> {
        let node = keyed_by(self, &request)?;
        let source = Source::new("definition", request.get_ref().definition.as_bytes());
        Ok(Response::new(deployment(Node::deploy(&node, source).await?)))
    }

    async fn list_services(&self, _: Request<api::ListServicesRequest>) -> Answer<api::ListServicesReply> {
        self.refresh().await?;
        Ok(Response::new(api::ListServicesReply {
            services: self.services().into_iter().map(deployment).collect(),
        }))
    }

    async fn start(&self, request: Request<api::StartRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        let (metadata, _, request) = request.into_parts();
        let options = StartOptions {
            idempotency_key: Some(request.idempotency_key.into_bytes()).filter(|key| !key.is_empty()),
            traceparent: metadata
                .get("traceparent")
                .and_then(|value| value.to_str().ok())
                .map(str::to_owned),
            wait: milliseconds(request.wait_ms),
        };
        instance(Node::start(&node, &request.service, request.input_json.as_bytes(), options).await)
    }

    async fn get_instance(&self, request: Request<InstanceRequest>) -> Answer<Instance> {
        instance(
            self.instance(&request.get_ref().id, milliseconds(request.get_ref().wait_ms))
                .await,
        )
    }

    async fn signal(&self, request: Request<api::SignalRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        let request = request.into_inner();
        instance(Node::signal(&node, &request.id, &request.name, request.payload_json.as_bytes()).await)
    }

    async fn add_element(&self, request: Request<api::ElementRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        let request = request.into_inner();
        instance(Node::add_element(&node, &request.id, &request.state, request.element_json.as_bytes()).await)
    }

    async fn close_elements(&self, request: Request<api::ElementRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        instance(Node::close_elements(&node, &request.get_ref().id, &request.get_ref().state).await)
    }

    async fn freeze(&self, request: Request<InstanceRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        instance(Node::freeze(&node, &request.get_ref().id).await)
    }

    async fn resume(&self, request: Request<InstanceRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        instance(Node::resume(&node, &request.get_ref().id).await)
    }

    async fn cancel(&self, request: Request<InstanceRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        let request = request.into_inner();
        instance(Node::cancel(&node, &request.id, !request.keep_work, milliseconds(request.wait_ms)).await)
    }

    async fn list_incidents(&self, _: Request<api::ListIncidentsRequest>) -> Answer<api::ListIncidentsReply> {
        let listed = self.incidents().await?;
        let incidents = listed["incidents"]
            .as_array()
            .into_iter()
            .flatten()
            .map(incident)
            .collect();
        Ok(Response::new(api::ListIncidentsReply {
            incidents,
            truncated: listed["truncated"] == true,
        }))
    }

    async fn resolve(&self, request: Request<api::ResolveRequest>) -> Answer<Instance> {
        let node = keyed_by(self, &request)?;
        let details = Caller::sign(request.extensions().get(), request.get_ref().details_json.as_bytes());
        let api::ResolveRequest {
            id,
            incident,
            decision,
            wait_ms,
            ..
        } = request.into_inner();
        let incident = Some(incident).filter(|number| *number != 0);
        instance(Node::resolve(&node, &id, incident, &decision, &details, milliseconds(wait_ms)).await)
    }

    async fn get_trace(&self, request: Request<InstanceRequest>) -> Answer<api::TraceReply> {
        Ok(Response::new(api::TraceReply {
            trace_json: self.trace(&request.get_ref().id).await?.to_string(),
        }))
    }

    async fn query(&self, request: Request<api::QueryRequest>) -> Answer<api::QueryReply> {
        let answer = Node::query(self, &request.get_ref().sql).await?;
        let rows_json = answer
            .rows
            .into_iter()
            .map(|row| serde_json::Value::from(row).to_string())
            .collect();
        Ok(Response::new(api::QueryReply {
            columns: answer.columns,
            rows_json,
        }))
    }

    async fn get_catalogue(&self, _: Request<api::CatalogueRequest>) -> Answer<api::CatalogueReply> {
        Ok(Response::new(api::CatalogueReply {
            catalogue_json: self.catalogue().await.to_string(),
        }))
    }

    async fn join(&self, request: Request<api::MemberRequest>) -> Answer<api::MemberReply> {
        let node = keyed_by(self, &request)?;
        let request = request.into_inner();
        member(
            Node::join(
                &node,
                &request.community,
                &request.member,
                request.terms_json.as_bytes(),
            )
            .await,
        )
    }

    async fn drain(&self, request: Request<api::MemberRequest>) -> Answer<api::MemberReply> {
        let node = keyed_by(self, &request)?;
        member(
            node.drain_member(&request.get_ref().community, &request.get_ref().member)
                .await,
        )
    }

    async fn leave(&self, request: Request<api::MemberRequest>) -> Answer<api::MemberReply> {
        let node = keyed_by(self, &request)?;
        member(Node::leave(&node, &request.get_ref().community, &request.get_ref().member).await)
    }
}
