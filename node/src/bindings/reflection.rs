//! Asks a gRPC server what one of its services looks like.

use bytes::Bytes;
use prost::Message;
use prost_reflect::{DescriptorPool, prost_types::FileDescriptorProto};
use std::collections::{BTreeMap, BTreeSet};
use tonic::{Code, Status};
use tonic_reflection::pb::v1::{ServerReflectionRequest, ServerReflectionResponse};
use tonic_reflection::pb::v1::{
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

/// The two versions have the same messages, and many servers have only the older.
const PATHS: [&str; 2] = [
    "/grpc.reflection.v1.ServerReflection/ServerReflectionInfo",
    "/grpc.reflection.v1alpha.ServerReflection/ServerReflectionInfo",
];
const MAX_FILES: usize = 1000;
const MAX_BYTES: usize = 32 << 20;

/// `ask` sends one message to a path, and gives the one that comes back.
pub(super) async fn describe<Reply: Future<Output = Result<Bytes, Status>>>(
    service: &str,
    ask: impl Fn(&'static str, Bytes) -> Reply,
) -> Result<DescriptorPool, Status> {
    let unreadable = |error: prost::DecodeError| Status::internal(error.to_string());
    let (mut pool, mut files) = (DescriptorPool::global(), BTreeMap::<String, FileDescriptorProto>::new());
    let mut question = MessageRequest::FileContainingSymbol(service.into());
    let mut path = PATHS[0];
    let mut asked = BTreeSet::new();
    let mut bytes = 0;
    loop {
        let request = ServerReflectionRequest {
            host: String::new(),
            message_request: Some(question.clone()),
        };
        let reply = match ask(path, request.encode_to_vec().into()).await {
            Err(status) if status.code() == Code::Unimplemented && path == PATHS[0] => {
                path = PATHS[1];
                continue;
            }
            reply => reply?,
        };
        bytes += reply.len();
        match ServerReflectionResponse::decode(reply)
            .map_err(unreadable)?
            .message_response
        {
            Some(MessageResponse::FileDescriptorResponse(found)) => {
                for file in found.file_descriptor_proto {
                    let file = FileDescriptorProto::decode(&file[..]).map_err(unreadable)?;
                    files.insert(file.name().into(), file);
                }
            }
            Some(MessageResponse::ErrorResponse(error)) => return Err(Status::not_found(error.error_message)),
            _ => return Err(Status::internal("its answer has no descriptors")),
        }
        if files.len() > MAX_FILES || bytes > MAX_BYTES {
            return Err(Status::internal(format!(
                "it has over {MAX_FILES} files or {} MiB of them",
                MAX_BYTES >> 20
            )));
        }
        let is_missing = |name: &&String| !files.contains_key(*name) && pool.get_file_by_name(name).is_none();
        match files.values().flat_map(|file| &file.dependency).find(is_missing) {
            Some(name) if asked.insert(name.clone()) => question = MessageRequest::FileByFilename(name.clone()),
            _ => break,
        }
    }
    pool.add_file_descriptor_protos(files.into_values())
        .map_err(|error| Status::internal(error.to_string()))?;
    Ok(pool)
}
