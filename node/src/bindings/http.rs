//! The `http` binding: POSTs the request, and tries again with the same key while the service is unavailable.

use crate::mesh::HttpBinding;
use bytes::Bytes;
use http::{Request, Response, StatusCode, header};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::{self, connect::HttpConnector};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use selfserv_coordinator::{CallOrder, Outcome};
use selfserv_language::data::{MAX_VALUE_BYTES, NULL, accept_json, parse_value};
use selfserv_proto::trace::Fault;
use std::sync::Arc;
use std::time::{Duration, SystemTime};
use tokio_util::sync::CancellationToken;

const CONNECT_TIME: Duration = Duration::from_secs(10);
const LONGEST_BACKOFF: Duration = Duration::from_secs(60);
/// A service that asks for a longer wait than this counts as unavailable.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(3600);

pub(super) struct Client(legacy::Client<HttpsConnector<HttpConnector>, Full<Bytes>>);

/// An attempt that settled nothing. The cause leaves out the address, which is the provider's own business.
struct Unavailable {
    cause: String,
    retry_after: Duration,
    /// The service may have acted on it.
    in_doubt: bool,
}

impl Unavailable {
    fn because(cause: impl Into<String>) -> Self {
        Self { cause: cause.into(), retry_after: Duration::ZERO, in_doubt: true }
    }
}

impl Client {
    pub fn new(needs_certificates: bool) -> Result<Self, String> {
        let mut roots = rustls::RootCertStore::empty();
        if needs_certificates {
            roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
        }
        // Deprecated for its lack of post-quantum key exchange. The other provider takes minutes to build.
        #[allow(deprecated)]
        let tls = rustls::ClientConfig::builder_with_provider(Arc::new(rustls::crypto::ring::default_provider()))
            .with_safe_default_protocol_versions()
            .map_err(|error| error.to_string())?
            .with_root_certificates(roots)
            .with_no_client_auth();
        let mut tcp = HttpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_TIME));
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        Ok(Self(legacy::Client::builder(TokioExecutor::new()).pool_timer(TokioTimer::new()).build(connector)))
    }

    /// Nothing if the node starts to drain between attempts.
    pub async fn call(
        &self,
        binding: &HttpBinding,
        order: &CallOrder,
        draining: &CancellationToken,
    ) -> Option<Outcome> {
        let (mut attempts, mut backoff, mut in_doubt) = (0, binding.backoff, false);
        loop {
            attempts += 1;
            let Unavailable { cause, retry_after, in_doubt: may_have_acted } =
                match tokio::time::timeout(binding.timeout, self.attempt(binding, order)).await {
                    Ok(Ok(outcome)) => return Some(outcome),
                    Ok(Err(unavailable)) => unavailable,
                    Err(_) => Unavailable::because(format!("no answer within {:?}", binding.timeout)),
                };
            in_doubt |= may_have_acted;
            let cause = if retry_after > LONGEST_RETRY_AFTER {
                format!("{cause}, and asks for a wait of over an hour")
            } else {
                cause
            };
            if attempts >= binding.attempts || retry_after > LONGEST_RETRY_AFTER {
                let message = format!(
                    "`{}` is unavailable after {attempts} of {} attempts: {cause}",
                    order.service, binding.attempts
                );
                return Some(Err(Fault { in_doubt, ..Fault::new("unavailable", message) }));
            }
            let jitter = backoff.mul_f64(fastrand::f64() / 4.0);
            draining.run_until_cancelled(tokio::time::sleep(backoff.max(retry_after) + jitter)).await?;
            backoff = (backoff * 2).min(LONGEST_BACKOFF.max(binding.backoff));
        }
    }

    async fn attempt(&self, binding: &HttpBinding, order: &CallOrder) -> Result<Outcome, Unavailable> {
        let request = (order.undoes.iter())
            .fold(Request::post(&binding.url), |request, key| request.header("selfserv-undoes", key))
            .header(header::CONTENT_TYPE, const { header::HeaderValue::from_static("application/json") })
            .header(header::ACCEPT, const { header::HeaderValue::from_static("application/json") })
            .header("idempotency-key", &order.idempotency_key)
            .header("traceparent", traceparent(order))
            .body(Full::new(order.request.clone()))
            .map_err(|error| Unavailable::because(error.to_string()))?;
        let unreachable = |error: legacy::Error| {
            let is_tls = error.is_connect() && binding.url.scheme_str() == Some("https");
            let cause = format!("{}{}", if is_tls { "no TLS connection: " } else { "" }, crate::root_cause(&error));
            Unavailable { in_doubt: !error.is_connect(), ..Unavailable::because(cause) }
        };
        let response = self.0.request(request).await.map_err(unreachable)?;
        let status = response.status();
        if status.is_server_error() || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status) {
            let in_doubt = status.is_server_error() && status != StatusCode::SERVICE_UNAVAILABLE;
            return Err(Unavailable {
                cause: format!("it answered {status}"),
                retry_after: retry_after(&response),
                in_doubt,
            });
        }
        match Limited::new(response.into_body(), MAX_VALUE_BYTES).collect().await {
            Ok(body) => Ok(outcome(&order.service, status, &body.to_bytes())),
            Err(error) if error.is::<LengthLimitError>() => {
                let message = format!("the reply of `{}` is larger than {} MiB", order.service, MAX_VALUE_BYTES >> 20);
                Ok(Err(Fault { in_doubt: status.is_success(), ..Fault::new("too_large", message) }))
            }
            Err(error) => Err(Unavailable::because(crate::root_cause(&*error))),
        }
    }
}

fn traceparent(order: &CallOrder) -> String {
    let trace = <[u8; 16]>::try_from(&order.trace_id[..]).map_or(1, u128::from_be_bytes);
    format!("00-{trace:032x}-{:016x}-01", fastrand::u64(1..))
}

fn retry_after<B>(response: &Response<B>) -> Duration {
    let text =
        response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()).unwrap_or_default().trim();
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok()).unwrap_or_default()
}

fn outcome(service: &str, status: StatusCode, body: &[u8]) -> Outcome {
    let excerpt =
        || Bytes::from(serde_json::Value::from(String::from_utf8_lossy(&body[..body.len().min(64 << 10)])).to_string());
    let json = accept_json(body).map(|json| json.unwrap_or(NULL));
    if status.is_success() {
        let message = |cause| format!("the reply of `{service}` is not JSON: {cause}");
        return json.map_err(|cause| Fault {
            data: excerpt(),
            in_doubt: true,
            ..Fault::new("bad_reply", message(cause))
        });
    }
    let data = json.unwrap_or_else(|_| excerpt());
    let parsed = parse_value(&data).unwrap_or_default();
    let text = |key: &str| parsed[key].as_str().filter(|text| !text.is_empty()).map(|text| format!("{text:.1000}"));
    let kind = text("type").unwrap_or_else(|| format!("http.{}", status.as_u16()));
    let message = ["message", "detail", "title"].into_iter().find_map(text);
    Err(Fault { data, ..Fault::new(&kind, message.unwrap_or_else(|| format!("`{service}` answered {status}"))) })
}
