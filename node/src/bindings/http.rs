//! The `http` binding.

use super::answer::{Attempt, Fate, Unavailable, ended};
use super::callback::Ticket;
use super::connection::{Connections, Pool, Protocol, Trust, unreachable};
use super::{body, redirect, reply, request};
use crate::mesh::HttpBinding;
use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use http_body_util::Full;
use selfserv_coordinator::{CallNews, CallOrder};
use selfserv_proto::facts::Notice;
use selfserv_proto::trace::Fault;
use std::sync::Arc;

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
        let urls = callback
            .into_iter()
            .flat_map(|callback| callback.notices.values())
            .chain([&binding.address.fixed]);
        let base = callback.and_then(|callback| callback.base.clone());
        Ok(Self {
            pool: connections.pool(Trust::new(binding.ca.as_deref(), urls), Protocol::Http1)?,
            callback_base: base
                .unwrap_or_else(|| format!("{}://{}", node.api_scheme(), node.api.as_deref().unwrap_or_default())),
            binding: binding.clone(),
        })
    }

    pub async fn attempt(&self, order: &CallOrder) -> Attempt {
        let mut outgoing = match order
            .notice
            .map_or_else(|| self.call(order), |notice| self.notice(order, notice))
        {
            Ok(outgoing) => outgoing,
            Err(fault) => return ended(Err(fault)),
        };
        let mut redirects = self.binding.redirects;
        let mut has_acted = false;
        let attempt = loop {
            let url = outgoing.url.clone();
            let again = (redirects > 0).then(|| outgoing.clone());
            let exchange = self.pool.exchange();
            let response = match exchange.channel.request(outgoing.into()).await {
                Ok(response) => response,
                Err(error) => break Err(unreachable(&error, &url)),
            };
            exchange.answered();
            let Some(next) = again.and_then(|again| again.redirected(&response)) else {
                break reply::read(&self.binding, order, response).await;
            };
            (outgoing, redirects) = (next, redirects - 1);
            has_acted |= response.status() == StatusCode::SEE_OTHER;
        };
        // After "see other", only the fetching of the result has failed.
        match attempt {
            Ok(CallNews::Ended(Err(fault))) if has_acted => ended(Err(Fault {
                in_doubt: true,
                ..fault
            })),
            Err(failure) if has_acted && failure.fate == Fate::Untouched => Err(Unavailable {
                fate: Fate::Doubtful,
                ..failure
            }),
            other => other,
        }
    }

    fn call(&self, order: &CallOrder) -> Result<Outgoing, Fault> {
        let binding = &self.binding;
        let has_body = body::is_sent(binding);
        let mut headers = self.headers(order, has_body)?;
        let body = has_body
            .then(|| body::of_call(binding, &headers, &order.request))
            .transpose()?;
        let callback = binding
            .callback
            .as_ref()
            .map(|_| format!("{}{}", self.callback_base, Ticket::of(order, None).path()));
        if let Some(Ok(url)) = callback.map(HeaderValue::try_from) {
            headers.insert("selfserv-callback", url);
        }
        Ok(Outgoing {
            method: binding.method.clone(),
            url: request::url(binding, &order.request)?,
            headers,
            body,
        })
    }

    fn notice(&self, order: &CallOrder, notice: Notice) -> Result<Outgoing, Fault> {
        let url = self
            .binding
            .callback
            .as_ref()
            .and_then(|callback| callback.notices.get(&notice.event()));
        let url = url.ok_or_else(|| Fault::new("unavailable", "it no longer has a URL for that"))?;
        let event = notice.event().name();
        let call = &order.idempotency_key;
        let sequence = notice.sequence;
        let body = serde_json::json!({"event": event, "call": call, "sequence": sequence}).to_string();
        let order = CallOrder {
            idempotency_key: format!("{call}-{event}{sequence}"),
            ..order.clone()
        };
        let headers = self.headers(&order, true)?;
        let body = Some(body::of_value(&self.binding, &headers, body.into())?);
        Ok(Outgoing {
            method: Method::POST,
            url: url.clone(),
            headers,
            body,
        })
    }

    fn headers(&self, order: &CallOrder, has_body: bool) -> Result<HeaderMap, Fault> {
        let json = const { HeaderValue::from_static("application/json") };
        let mut headers = HeaderMap::with_capacity(10);
        if has_body {
            headers.insert(header::CONTENT_TYPE, json.clone());
        }
        headers.insert(header::ACCEPT, json);
        request::add_headers(&mut headers, &self.binding.headers, order)?;
        Ok(headers)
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
        let location = response.headers().get(header::LOCATION)?.as_bytes();
        let url = redirect::target(&self.url, location)?;
        Some(Self { url, ..self })
    }
}

impl From<Outgoing> for Request<Full<Bytes>> {
    fn from(
        Outgoing {
            method,
            url,
            headers,
            body,
        }: Outgoing,
    ) -> Self {
        let mut request = Request::new(Full::new(body.unwrap_or_default()));
        (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) = (method, url, headers);
        request
    }
}
