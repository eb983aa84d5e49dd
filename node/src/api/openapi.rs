//! The description of the HTTP API. The roles and the keys in it come from the routes themselves.

use super::access::Need;
use selfserv_language::source::{Diagnostics, Source, parse};
use serde_json::{Value, json};

pub(super) fn document() -> Value {
    let source = Source::new("openapi.yaml", include_bytes!("openapi.yaml"));
    let mut document = parse(&source, &mut Diagnostics::default())
        .map(|tree| tree.to_json())
        .unwrap_or_default();
    document["info"]["version"] = env!("CARGO_PKG_VERSION").into();
    for route in super::http::routes() {
        let Some(operation) = document["paths"][route.path].get_mut(route.method.as_str().to_lowercase()) else {
            continue;
        };
        operation["responses"]["default"] = json!({"$ref": "#/components/responses/Problem"});
        operation["security"] = match route.need {
            Need::Role(roles) => roles.iter().map(|role| json!({"token": [role.name()]})).collect(),
            Need::Nothing | Need::Ticket => json!([]),
        };
        if route.takes_key {
            let mut parameters = operation["parameters"].as_array().cloned().unwrap_or_default();
            parameters.push(json!({"$ref": "#/components/parameters/idempotencyKey"}));
            operation["parameters"] = parameters.into();
        }
        let names = route
            .path
            .split('/')
            .filter_map(|part| part.strip_prefix('{')?.strip_suffix('}'));
        let parameters =
            names.map(|name| json!({"name": name, "in": "path", "required": true, "schema": {"type": "string"}}));
        document["paths"][route.path]["parameters"] = parameters.collect();
    }
    document
}

#[cfg(test)]
mod tests {
    use super::super::access::{Need, need_of_grpc};
    use prost::Message;
    use std::collections::BTreeSet;

    #[test]
    fn it_has_exactly_the_routes() {
        let document = super::document();
        let methods = ["get", "post", "put", "delete", "patch"];
        let paths = document["paths"].as_object().unwrap().iter();
        let described = paths.flat_map(|(path, item)| {
            methods
                .iter()
                .filter(|it| item.get(it).is_some())
                .map(move |it| format!("{it} {path}"))
        });
        let served = super::super::http::routes()
            .into_iter()
            .map(|it| format!("{} {}", it.method.as_str().to_lowercase(), it.path));
        assert_eq!(described.collect::<BTreeSet<_>>(), served.collect());
    }

    #[test]
    fn every_grpc_method_has_a_role() {
        let files = prost_reflect::prost_types::FileDescriptorSet::decode(selfserv_proto::API_DESCRIPTORS).unwrap();
        for method in files
            .file
            .iter()
            .flat_map(|file| &file.service)
            .flat_map(|service| &service.method)
        {
            let need = need_of_grpc(&format!("/selfserv.v1.Selfserv/{}", method.name()));
            assert!(
                matches!(need, Need::Role(roles) if (1..4).contains(&roles.len())),
                "{}",
                method.name()
            );
        }
    }
}
