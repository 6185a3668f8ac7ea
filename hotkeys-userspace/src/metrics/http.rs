//! Just enough HTTP for one scrape per connection.

use std::{io, time::Duration};

use base64::{Engine, prelude::BASE64_STANDARD};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::{listen::Stream, secret::Secret};

const MAX_REQUEST: usize = 8192;
const PATIENCE: Duration = Duration::from_secs(5);

pub async fn answer(
    mut stream: Box<dyn Stream>,
    page: &str,
    password: Option<&Secret>,
) -> io::Result<()> {
    let exchange = async {
        let mut request = Vec::new();
        let (status, with_body) = loop {
            let room = (MAX_REQUEST - request.len()) as u64;
            if (&mut stream).take(room).read_buf(&mut request).await? == 0 {
                break ("400 Bad Request", true);
            }
            if let Some(verdict) = judge(&request, password) {
                break verdict;
            }
        };
        let (kind, body) = match status {
            "200 OK" => ("application/openmetrics-text; version=1.0.0", page),
            _ => ("text/plain", status),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: {kind}; charset=utf-8\r\nContent-Length: {}\r\n{}\
             Connection: close\r\n\r\n",
            body.len(),
            if status.starts_with("401") {
                "WWW-Authenticate: Basic realm=\"hotkeys\"\r\n"
            } else {
                ""
            },
        );
        stream.write_all((head + if with_body { body } else { "" }).as_bytes()).await?;
        stream.shutdown().await
    };
    tokio::time::timeout(PATIENCE, exchange).await?
}

/// The status and whether to send a body, or `None` while the request is incomplete.
pub fn judge(bytes: &[u8], password: Option<&Secret>) -> Option<(&'static str, bool)> {
    let mut headers = [httparse::EMPTY_HEADER; 64];
    let mut request = httparse::Request::new(&mut headers);
    match request.parse(bytes) {
        Ok(httparse::Status::Partial) => return None,
        Ok(httparse::Status::Complete(_)) => {}
        Err(_) => return Some(("400 Bad Request", true)),
    }
    let authorization =
        request.headers.iter().find(|header| header.name.eq_ignore_ascii_case("authorization"));
    let offered = authorization.and_then(|header| offered_password(header.value));
    let status = if password
        .is_some_and(|secret| !offered.is_some_and(|offered| secret.matches(&offered)))
    {
        "401 Unauthorized"
    } else if !matches!(request.method, Some("GET" | "HEAD")) {
        "405 Method Not Allowed"
    } else if request.path?.split('?').next() != Some("/metrics") {
        "404 Not Found"
    } else {
        "200 OK"
    };
    Some((status, request.method != Some("HEAD")))
}

fn offered_password(authorization: &[u8]) -> Option<Vec<u8>> {
    if let Some(token) = authorization.strip_prefix(b"Bearer ") {
        return Some(token.to_vec());
    }
    let credentials = BASE64_STANDARD.decode(authorization.strip_prefix(b"Basic ")?).ok()?;
    Some(credentials.splitn(2, |&byte| byte == b':').nth(1)?.to_vec())
}
