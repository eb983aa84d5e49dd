//! The `grpc` binding: a unary method of any service, with its messages as JSON.

use super::answer::{Attempt, Fate, Unavailable, bad_reply, ended, json_result, oversize};
use super::connection::{Connections, Pool, Protocol, Trust, unreachable};
use super::{reflection, request};
use crate::health::lock;
use crate::mesh::{GrpcBinding, Outage};
use bytes::{Buf, BufMut, Bytes};
use http::HeaderMap;
use prost::Message;
use prost_reflect::{DescriptorPool, DynamicMessage, MethodDescriptor, SerializeOptions};
use selfserv_coordinator::{CallOrder, Outcome};
use selfserv_language::data::MAX_VALUE_BYTES;
use selfserv_language::source::closest;
use selfserv_proto::trace::Fault;
use std::error::Error;
use std::sync::{Arc, Mutex};
use std::time::Duration;
use tonic::codec::{Codec, CompressionEncoding, DecodeBuf, Decoder, EncodeBuf, Encoder};
use tonic::{Code, Request, Status, metadata::MetadataMap};

/// Expressions then see the names of the .proto file, every field, and numbers as numbers.
const AS_JSON: SerializeOptions = SerializeOptions::new()
    .use_proto_field_name(true)
    .skip_default_fields(false)
    .stringify_64_bit_integers(false);
/// The longest that the `grpc-timeout` header is given.
const LONGEST_DEADLINE: Duration = Duration::from_secs(365 * 86_400);

pub(super) struct Client {
    binding: Arc<GrpcBinding>,
    pool: Pool<tonic::body::Body>,
    /// One that the server has described is forgotten whenever it does not fit, since the server may have changed.
    method: Mutex<Option<MethodDescriptor>>,
}

impl Client {
    pub fn new(binding: &Arc<GrpcBinding>, connections: &mut Connections) -> Result<Self, String> {
        let load = |path: &std::path::PathBuf| {
            let unreadable = |cause: String| format!("cannot use {} as its `descriptors`: {cause}", path.display());
            let bytes = std::fs::read(path).map_err(|error| unreadable(error.to_string()))?;
            let mut pool = DescriptorPool::global();
            let hint = "make it with `protoc --include_imports --descriptor_set_out`";
            pool.decode_file_descriptor_set(&bytes[..])
                .map_err(|error| unreadable(format!("{error}; {hint}")))?;
            find_method(&pool, binding).map_err(unreadable)
        };
        Ok(Self {
            method: Mutex::new(binding.descriptors.as_ref().map(load).transpose()?),
            pool: connections.pool(
                Trust::new(binding.ca.as_deref(), [&binding.origin].into_iter()),
                Protocol::Http2,
            )?,
            binding: binding.clone(),
        })
    }

    pub async fn attempt(&self, order: &CallOrder, timeout: Duration) -> Attempt {
        let service = &order.service;
        let mut headers = HeaderMap::new();
        if let Err(fault) = request::add_headers(&mut headers, &self.binding.headers, order) {
            return ended(Err(fault));
        }
        let method = self.method(&headers, timeout).await?;
        let mut json =
            serde_json::Deserializer::from_slice(if order.request == "null" { b"{}" } else { &order.request });
        let mut place = serde_path_to_error::Track::new();
        let outcome = match DynamicMessage::deserialize(
            method.input(),
            serde_path_to_error::Deserializer::new(&mut json, &mut place),
        ) {
            Err(error) => {
                let error = format!(
                    "at `{}`, {}",
                    place.path(),
                    error.to_string().split(" at line ").next().unwrap_or_default()
                );
                let message = format!(
                    "the request of `{service}` is not a {}: {error}",
                    method.input().full_name()
                );
                Err(Fault::new("bad_input", format!("{message:.1000}")))
            }
            Ok(message) => {
                let path = format!("/{}/{}", self.binding.service, self.binding.method);
                match self
                    .send(&path, &headers, message.encode_to_vec().into(), timeout)
                    .await
                {
                    Ok(reply) => result(service, &method, reply),
                    Err(status) => Err(self.fault(order, &status)?),
                }
            }
        };
        let is_misfit =
            |fault: &Fault| ["bad_input", "bad_reply", "grpc.unimplemented"].contains(&fault.r#type.as_str());
        if self.binding.descriptors.is_none() && outcome.as_ref().is_err_and(is_misfit) {
            *lock(&self.method) = None;
        }
        ended(outcome)
    }

    async fn method(&self, headers: &HeaderMap, timeout: Duration) -> Result<MethodDescriptor, Unavailable> {
        if let Some(method) = lock(&self.method).clone() {
            return Ok(method);
        }
        let ask = |path: &'static str, message| self.send(path, headers, message, timeout);
        let pool = reflection::describe(&self.binding.service, ask)
            .await
            .map_err(|status| {
                Unavailable::untouched(match self.transport_failure(&status) {
                    Some(unavailable) => unavailable.cause,
                    None if status.code() == Code::NotFound => format!("it has no service `{}`", self.binding.service),
                    None => format!(
                        "it does not describe itself ({:.300}); give it `descriptors`",
                        status.message()
                    ),
                })
            })?;
        let method = find_method(&pool, &self.binding).map_err(Unavailable::untouched)?;
        Ok(lock(&self.method).insert(method).clone())
    }

    async fn send(&self, path: &str, headers: &HeaderMap, message: Bytes, timeout: Duration) -> Result<Bytes, Status> {
        let mut request = Request::from_parts(MetadataMap::from_headers(headers.clone()), Default::default(), message);
        request.set_timeout(timeout.min(LONGEST_DEADLINE));
        let exchange = self.pool.exchange();
        let mut channel = tonic::client::Grpc::with_origin(exchange.channel.clone(), self.binding.origin.clone())
            .max_decoding_message_size(MAX_VALUE_BYTES)
            .accept_compressed(CompressionEncoding::Gzip);
        let path = path
            .parse()
            .map_err(|_| Status::invalid_argument("the name of the method makes no path"))?;
        let answer = channel
            .unary(request, path, Verbatim)
            .await
            .map(tonic::Response::into_inner);
        // A status with a source is the library's own, and not the server's.
        if answer.as_ref().err().is_none_or(|status| status.source().is_none()) {
            exchange.answered();
        }
        answer
    }

    fn transport_failure(&self, status: &Status) -> Option<Unavailable> {
        let mut causes = std::iter::successors(status.source(), |cause| (*cause).source());
        causes
            .find_map(|cause| cause.downcast_ref())
            .map(|error| unreachable(error, &self.binding.origin))
    }

    fn fault(&self, order: &CallOrder, status: &Status) -> Result<Fault, Unavailable> {
        let service = &order.service;
        if let Some(unavailable) = self.transport_failure(status) {
            return Err(unavailable);
        }
        let words = format!("{:?}", status.code());
        let letters = words
            .chars()
            .flat_map(|it| it.is_uppercase().then_some('_').into_iter().chain(it.to_lowercase()));
        let code = letters.skip(1).collect::<String>();
        let said = format!("{:.1000}", status.message());
        let cause = format!("it answered {code}: {said}");
        match status.code() {
            // The library's own refusals have only their words to tell them from a server's.
            Code::OutOfRange if said.contains("decoded message length too large") => Ok(oversize(service)),
            Code::ResourceExhausted if said.starts_with("Error decompressing") => Ok(oversize(service)),
            Code::Unimplemented if said.starts_with("Content is compressed with") => {
                Ok(bad_reply(service, &format!("cannot be read: {said}")))
            }
            _ if status.source().is_some() => Err(Unavailable::new(Fate::CutOff, cause)),
            // These are gRPC's two spellings of 409.
            Code::Aborted | Code::AlreadyExists if order.follows_doubt => {
                Err(Unavailable::new(Fate::BehindEarlier, cause))
            }
            Code::Aborted => Err(Unavailable::untouched(cause)),
            // A proxy's 502 or 504 shows as UNAVAILABLE too, and the binding does not speak for that.
            Code::Unavailable | Code::ResourceExhausted
                if self.binding.outage == Outage::Untouched && !said.starts_with("grpc-status header missing") =>
            {
                Err(Unavailable::untouched(cause))
            }
            Code::Unavailable
            | Code::ResourceExhausted
            | Code::Unknown
            | Code::Internal
            | Code::DeadlineExceeded
            | Code::Cancelled => Err(Unavailable::doubtful(cause)),
            code_given => Ok(Fault {
                in_doubt: code_given == Code::DataLoss,
                data: serde_json::json!({"code": status.code() as i32, "message": said})
                    .to_string()
                    .into(),
                ..Fault::new(
                    &format!("grpc.{code}"),
                    if said.is_empty() {
                        format!("`{service}` answered {code}")
                    } else {
                        said
                    },
                )
            }),
        }
    }
}

fn find_method(
    pool: &DescriptorPool,
    GrpcBinding { service, method, .. }: &GrpcBinding,
) -> Result<MethodDescriptor, String> {
    let wanted = format!("{service}/{method}");
    let all = pool
        .services()
        .flat_map(|service| service.methods().collect::<Vec<_>>());
    let all: Vec<_> = all
        .map(|it| (format!("{}/{}", it.parent_service().full_name(), it.name()), it))
        .collect();
    match all.iter().find(|(name, _)| *name == wanted) {
        Some((_, it)) if it.is_client_streaming() || it.is_server_streaming() => {
            Err(format!("`{wanted}` streams, and only a unary method can be called"))
        }
        Some((_, it)) => Ok(it.clone()),
        None => {
            let meant = closest(&wanted, all.iter().map(|(name, _)| name.as_str()));
            Err(format!(
                "it has no method `{wanted}`{}",
                meant.map_or(String::new(), |it| format!("; did you mean `{it}`?"))
            ))
        }
    }
}

fn result(service: &str, method: &MethodDescriptor, reply: Bytes) -> Outcome {
    let unfit = |cause: String| {
        bad_reply(
            service,
            &format!("is not a {}: {cause:.300}", method.output().full_name()),
        )
    };
    let message = DynamicMessage::decode(method.output(), reply).map_err(|error| unfit(error.to_string()))?;
    // A few bytes of empty messages make a great deal of JSON.
    let mut json = serde_json::Serializer::new(Vec::new().limit(MAX_VALUE_BYTES).writer());
    match message.serialize_with_options(&mut json, &AS_JSON) {
        Ok(()) => json_result(service, &json.into_inner().into_inner().into_inner()),
        Err(error) if error.is_io() => Err(oversize(service)),
        Err(error) => Err(unfit(error.to_string())),
    }
}

/// Leaves messages encoded, so that a reply that does not decode can be told from a failed call.
struct Verbatim;

impl Codec for Verbatim {
    type Encode = Bytes;
    type Decode = Bytes;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn encode(&mut self, message: Bytes, buffer: &mut EncodeBuf<'_>) -> Result<(), Status> {
        buffer.put(message);
        Ok(())
    }
}

impl Decoder for Verbatim {
    type Item = Bytes;
    type Error = Status;

    fn decode(&mut self, buffer: &mut DecodeBuf<'_>) -> Result<Option<Bytes>, Status> {
        Ok(Some(buffer.copy_to_bytes(buffer.remaining())))
    }
}
