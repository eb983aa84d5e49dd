//! The `http` binding.

use super::answer::{Attempt, Unavailable, described_fault, ended, json_result, mapped, oversize};
use super::callback::Ticket;
use super::connection::{Connections, Pool, Trust, unreachable};
use super::request;
use crate::mesh::HttpBinding;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::Incoming;
use selfserv_coordinator::{CallNews, CallOrder};
use selfserv_language::data::{MAX_VALUE_BYTES, builtin::INPUT};
use selfserv_proto::facts::Notice;
use selfserv_proto::trace::Fault;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// The body of an answer that leads to another attempt is read only if it is short and prompt.
const EXCUSE_BYTES: usize = 64 << 10;
const EXCUSE_TIME: Duration = Duration::from_millis(100);

pub(super) struct Client {
    binding: Arc<HttpBinding>,
    pool: Pool<Full<Bytes>>,
    /// Where the service reaches this node's API.
    callback_base: String,
}

#[derive(Clone)]
struct Outgoing {
    method: Method,
    url: Uri,
    headers: HeaderMap,
    body: Option<Bytes>,
}

impl Client {
    pub fn new(
        binding: &Arc<HttpBinding>,
        node: &crate::mesh::NodeConfig,
        connections: &mut Connections,
    ) -> Result<Self, String> {
        let callback = binding.callback.as_ref();
        let urls = callback.into_iter().flat_map(|callback| callback.notices.values()).chain([&binding.address.fixed]);
        let base = callback.and_then(|callback| callback.base.clone());
        Ok(Self {
            pool: connections.for_http(Trust::new(binding.ca.as_deref(), urls))?,
            callback_base: base
                .unwrap_or_else(|| format!("{}://{}", node.api_scheme(), node.api.as_deref().unwrap_or_default())),
            binding: binding.clone(),
        })
    }

    pub async fn attempt(&self, order: &CallOrder) -> Attempt {
        let mut outgoing = match order.notice.map_or_else(|| self.call(order), |notice| self.notice(order, notice)) {
            Ok(outgoing) => outgoing,
            Err(fault) => return ended(Err(fault)),
        };
        let (mut redirects, mut has_acted) = (self.binding.redirects, false);
        let attempt = loop {
            let (url, again) = (outgoing.url.clone(), (redirects > 0).then(|| outgoing.clone()));
            let response = match self.pool.request(outgoing.into()).await {
                Ok(response) => response,
                Err(error) => break Err(unreachable(&error, &url)),
            };
            let Some(next) = again.and_then(|again| again.redirected(&response)) else {
                break self.read(order, response).await;
            };
            (outgoing, redirects) = (next, redirects - 1);
            has_acted |= response.status() == StatusCode::SEE_OTHER;
        };
        // After "see other", only the fetching of the result has failed.
        match attempt {
            Ok(CallNews::Ended(Err(fault))) if has_acted => ended(Err(Fault { in_doubt: true, ..fault })),
            Err(unavailable) if has_acted => Err(Unavailable { in_doubt: true, ..unavailable }),
            other => other,
        }
    }

    async fn read(&self, order: &CallOrder, response: Response<Incoming>) -> Attempt {
        let (service, status) = (&order.service, response.status());
        if status.is_server_error() || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status) {
            let in_doubt = status.is_server_error() && status != StatusCode::SERVICE_UNAVAILABLE;
            let (cause, retry_after) = (format!("it answered {status}"), retry_after(&response));
            let body =
                tokio::time::timeout(EXCUSE_TIME, Limited::new(response.into_body(), EXCUSE_BYTES).collect()).await;
            let said = body.ok().and_then(Result::ok).map(|body| String::from_utf8_lossy(&body.to_bytes()).into());
            let said = said.unwrap_or_default();
            return Err(Unavailable { cause, retry_after, in_doubt, said });
        }
        let body = Limited::new(response.into_body(), MAX_VALUE_BYTES).collect().await.map(|body| body.to_bytes());
        match (body, &self.binding.callback) {
            _ if status.is_success() && order.notice.is_some() => ended(Ok(Bytes::new())),
            (_, Some(callback)) if status == StatusCode::ACCEPTED => {
                Ok(CallNews::Accepted(callback.within.as_millis() as u64))
            }
            (Ok(body), _) if status.is_success() => ended(json_result(service, &body)),
            (Ok(body), _) => {
                let hint = if status.is_redirection() { ", which its `redirects` does not let it follow" } else { "" };
                let usual =
                    Fault::new(&format!("http.{}", status.as_u16()), format!("`{service}` answered {status}{hint}"));
                ended(Err(described_fault(&body, usual)))
            }
            (Err(error), _) if error.is::<LengthLimitError>() => {
                ended(Err(Fault { in_doubt: status.is_success(), ..oversize(service) }))
            }
            (Err(error), _) => Err(Unavailable::because(crate::root_cause(&*error))),
        }
    }

    fn call(&self, order: &CallOrder) -> Result<Outgoing, Fault> {
        let binding = &self.binding;
        let body = match &binding.body {
            Some(template) => Some(mapped(template, INPUT, &order.request)?),
            None => (![Method::GET, Method::DELETE].contains(&binding.method)).then(|| order.request.clone()),
        };
        let mut outgoing =
            self.outgoing(binding.method.clone(), request::url(binding, &order.request)?, body, order)?;
        let callback =
            binding.callback.as_ref().map(|_| format!("{}{}", self.callback_base, Ticket::of(order, None).path()));
        if let Some(Ok(url)) = callback.map(HeaderValue::try_from) {
            outgoing.headers.insert("selfserv-callback", url);
        }
        Ok(outgoing)
    }

    fn notice(&self, order: &CallOrder, notice: Notice) -> Result<Outgoing, Fault> {
        let url = self.binding.callback.as_ref().and_then(|callback| callback.notices.get(&notice.event()));
        let url = url.ok_or_else(|| Fault::new("unavailable", "it no longer has a URL for that"))?;
        let (event, call, sequence) = (notice.event().name(), &order.idempotency_key, notice.sequence);
        let body = serde_json::json!({"event": event, "call": call, "sequence": sequence}).to_string();
        let order = CallOrder { idempotency_key: format!("{call}-{event}{sequence}"), ..order.clone() };
        self.outgoing(Method::POST, url.clone(), Some(body.into()), &order)
    }

    fn outgoing(&self, method: Method, url: Uri, body: Option<Bytes>, order: &CallOrder) -> Result<Outgoing, Fault> {
        let (mut headers, json) = (HeaderMap::with_capacity(8), const { HeaderValue::from_static("application/json") });
        headers.extend(body.is_some().then(|| (header::CONTENT_TYPE, json.clone())));
        headers.insert(header::ACCEPT, json);
        request::add_headers(&mut headers, &self.binding.headers, order)?;
        let is_form = |kind: &HeaderValue| kind.as_bytes().starts_with(b"application/x-www-form-urlencoded");
        let body = match body {
            Some(json) if headers.get(header::CONTENT_TYPE).is_some_and(is_form) => Some(request::form(&json)?),
            body => body,
        };
        Ok(Outgoing { method, url, headers, body })
    }
}

impl Outgoing {
    /// Nothing unless the answer is a redirect to the same scheme, host and port.
    fn redirected<B>(mut self, response: &Response<B>) -> Option<Self> {
        match response.status().as_u16() {
            307 | 308 => {}
            301 | 302 if self.method == Method::GET => {}
            303 => {
                (self.method, self.body) = (Method::GET, None);
                self.headers.remove(header::CONTENT_TYPE);
            }
            _ => return None,
        }
        let location = response.headers().get(header::LOCATION)?.to_str().ok()?;
        let (scheme, authority) = (self.url.scheme_str()?, self.url.authority()?);
        let target = match location {
            _ if location.starts_with("//") => format!("{scheme}:{location}"),
            _ if location.starts_with('/') => format!("{scheme}://{authority}{location}"),
            _ if location.starts_with('?') => format!("{scheme}://{authority}{}{location}", self.url.path()),
            _ if location.split(['/', '?']).next()?.contains(':') => location.into(),
            _ => format!("{scheme}://{authority}{}/{location}", self.url.path().rsplit_once('/')?.0),
        };
        let url = target.parse::<Uri>().ok();
        let url = url.filter(|url| url.scheme() == self.url.scheme() && url.authority() == Some(authority))?;
        Some(Self { url, ..self })
    }
}

impl From<Outgoing> for Request<Full<Bytes>> {
    fn from(Outgoing { method, url, headers, body }: Outgoing) -> Self {
        let mut request = Request::new(Full::new(body.unwrap_or_default()));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, url, headers);
        request
    }
}

fn retry_after<B>(response: &Response<B>) -> Duration {
    let text =
        response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()).unwrap_or_default().trim();
    let seconds = text.parse().ok().and_then(|seconds: f64| Duration::try_from_secs_f64(seconds.clamp(0.0, 1e9)).ok());
    seconds.or_else(|| httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok()).unwrap_or_default()
}
