//! The HTTP of the metrics: one request for each connection.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::time::Duration;

use super::RouterHandle;
use super::clients::serve_clients;
use super::metrics::page;
use crate::error::{Place, Result};

const OPENMETRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PROMETHEUS: &str = "text/plain; version=0.0.4; charset=utf-8";
const MAX_REQUEST_BYTES: usize = 16 << 10;
const MAX_HEADERS: usize = 100;
const TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) fn listen_for_metrics(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).at(format_args!("cannot serve metrics on {address}"))
}

pub(crate) fn serve_metrics(listener: TcpListener, handle: RouterHandle) -> Result<()> {
    let accept = move || listener.accept().map(|(stream, _)| stream);
    // A client that fails affects only itself.
    serve_clients("metrics", accept, move |stream| _ = serve_client(stream, &handle))
}

/// `None` if the client is silent, has gone, or does not speak HTTP.
fn serve_client(mut stream: &TcpStream, handle: &RouterHandle) -> Option<()> {
    stream.set_read_timeout(Some(TIMEOUT)).and(stream.set_write_timeout(Some(TIMEOUT))).ok()?;
    let mut bytes = vec![0; MAX_REQUEST_BYTES];
    let mut len = 0;
    loop {
        len += stream.read(&mut bytes[len..]).ok().filter(|&more| more > 0)?;
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        let mut request = httparse::Request::new(&mut headers);
        if request.parse(&bytes[..len]).ok()?.is_complete() {
            return stream.write_all(response(&request, handle).as_bytes()).ok();
        }
    }
}

fn response(request: &httparse::Request, handle: &RouterHandle) -> String {
    let openmetrics = request.headers.iter().any(|header| {
        header.name.eq_ignore_ascii_case("Accept")
            && memchr::memmem::find(header.value, b"openmetrics").is_some()
    });
    let (status, kind, body) = match request.path.and_then(|path| path.split('?').next()) {
        Some("/" | "/metrics") => match page(handle, openmetrics) {
            Ok(page) => ("200 OK", if openmetrics { OPENMETRICS } else { PROMETHEUS }, page),
            Err(error) => ("503 Service Unavailable", PROMETHEUS, error.to_string()),
        },
        _ => ("404 Not Found", PROMETHEUS, "The metrics are at /metrics\n".into()),
    };
    format!(
        "HTTP/1.1 {status}\r\nContent-Type: {kind}\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if request.method == Some("HEAD") { "" } else { &body }
    )
}
