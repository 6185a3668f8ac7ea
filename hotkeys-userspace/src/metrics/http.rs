//! The metrics port: one request for each connection, within limits.

use std::{convert::Infallible, io, sync::Arc, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use http_body_util::Full;
pub use hyper::Request;
use hyper::{
    Method, Response, StatusCode,
    body::Bytes,
    header::{self, HeaderValue},
    server::conn::http1,
    service::service_fn,
};
use hyper_util::rt::TokioIo;

use super::page::Page;
use crate::{listen::Stream, secret::Secret};

const MAX_REQUEST: usize = 8192;
const PATIENCE: Duration = Duration::from_secs(5);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const CLASSIC: &str = "text/plain; version=0.0.4; charset=utf-8";
const PLAIN: &str = "text/plain; charset=utf-8";

#[derive(Debug, PartialEq, Eq)]
pub enum Route {
    Metrics,
    Health,
}

pub(super) async fn answer(
    stream: Box<dyn Stream>,
    page: Arc<Page>,
    password: Option<&Secret>,
) -> io::Result<()> {
    let service = service_fn(|request| {
        std::future::ready(Ok::<_, Infallible>(respond(&request, &page, password)))
    });
    let exchange = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .title_case_headers(true)
        .max_buf_size(MAX_REQUEST)
        .serve_connection(TokioIo::new(stream), service);
    tokio::time::timeout(PATIENCE, exchange).await?.map_err(io::Error::other)
}

fn respond<B>(
    request: &Request<B>,
    page: &Page,
    password: Option<&Secret>,
) -> Response<Full<Bytes>> {
    let mut accepted =
        request.headers().get_all(header::ACCEPT).iter().flat_map(HeaderValue::to_str);
    let plain = |status: StatusCode| (status, PLAIN, format!("{status}\n").into());
    let (status, kind, body) = match route(request, password) {
        Ok(Route::Metrics) if accepted.any(|kinds| kinds.contains("openmetrics")) => {
            (StatusCode::OK, OPEN_METRICS, page.open_metrics())
        }
        Ok(Route::Metrics) => (StatusCode::OK, CLASSIC, page.classic()),
        Ok(Route::Health) if page.is_stale() => plain(StatusCode::SERVICE_UNAVAILABLE),
        Ok(Route::Health) => plain(StatusCode::OK),
        Err(status) => plain(status),
    };
    let mut response = Response::new(Full::new(body));
    *response.status_mut() = status;
    let mut set =
        |name, value| response.headers_mut().insert(name, HeaderValue::from_static(value));
    set(header::CONTENT_TYPE, kind);
    match status {
        StatusCode::UNAUTHORIZED => set(header::WWW_AUTHENTICATE, r#"Basic realm="hotkeys""#),
        StatusCode::METHOD_NOT_ALLOWED => set(header::ALLOW, "GET, HEAD"),
        _ => None,
    };
    response
}

pub fn route<B>(request: &Request<B>, password: Option<&Secret>) -> Result<Route, StatusCode> {
    let authorization = request.headers().get(header::AUTHORIZATION);
    let offered = authorization.and_then(|value| offered_password(value.as_bytes()));
    let is_let_in = password.is_none_or(|secret| offered.is_some_and(|it| secret.matches(&it)));
    let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
    match request.uri().path() {
        // It tells nothing of the servers, and a kubelet has no password.
        "/health" | "/healthz" if is_read => Ok(Route::Health),
        _ if !is_let_in => Err(StatusCode::UNAUTHORIZED),
        _ if !is_read => Err(StatusCode::METHOD_NOT_ALLOWED),
        "/metrics" => Ok(Route::Metrics),
        _ => Err(StatusCode::NOT_FOUND),
    }
}

fn offered_password(authorization: &[u8]) -> Option<Vec<u8>> {
    if let Some(token) = authorization.strip_prefix(b"Bearer ") {
        return Some(token.to_vec());
    }
    let credentials = BASE64_STANDARD.decode(authorization.strip_prefix(b"Basic ")?).ok()?;
    Some(credentials.splitn(2, |&byte| byte == b':').nth(1)?.to_vec())
}
