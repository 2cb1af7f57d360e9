//! Just enough HTTP for a scraper, on threads of its own.

use std::collections::VecDeque;
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Weak};
use std::thread;
use std::time::Duration;

/// One connection more closes the oldest, so slow clients cannot keep a scraper out.
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: u64 = 8 << 10;
const TIMEOUT: Duration = Duration::from_secs(10);

/// Gives the page, or nothing if it cannot be had now.
type Page = dyn Fn() -> Option<String> + Send + Sync;

pub fn serve(listener: TcpListener, page: Arc<Page>) -> io::Result<()> {
    let accept = move || {
        let mut open = VecDeque::new();
        for stream in listener.incoming() {
            if let Err(error) = stream.and_then(|stream| admit(stream, &mut open, &page)) {
                tracing::warn!("cannot take a connection for metrics: {error}");
                thread::sleep(Duration::from_millis(100));
            }
        }
    };
    thread::Builder::new().name("metrics".into()).spawn(accept).map(drop)
}

type Connection = (Weak<TcpStream>, thread::JoinHandle<io::Result<()>>);

fn admit(stream: TcpStream, open: &mut VecDeque<Connection>, page: &Arc<Page>) -> io::Result<()> {
    open.retain(|(_, thread)| !thread.is_finished());
    if open.len() >= MAX_CONNECTIONS
        && let Some((oldest, thread)) = open.pop_front()
    {
        if let Some(oldest) = oldest.upgrade() {
            oldest.shutdown(Shutdown::Both).ok();
        }
        thread.join().ok();
    }
    let (stream, page) = (Arc::new(stream), Arc::clone(page));
    let weak = Arc::downgrade(&stream);
    open.push_back((weak, thread::Builder::new().spawn(move || answer(&stream, &*page))?));
    Ok(())
}

fn answer(mut stream: &TcpStream, page: &Page) -> io::Result<()> {
    stream.set_read_timeout(Some(TIMEOUT))?;
    stream.set_write_timeout(Some(TIMEOUT))?;
    let request = read_request(stream)?;
    let mut words = request.split([' ', '?']);
    let (status, body) = match (words.next(), words.next()) {
        (Some("GET"), Some("/metrics")) => match page() {
            Some(page) => ("200 OK", page),
            None => ("503 Service Unavailable", "the event loop does not answer\n".into()),
        },
        (Some("GET"), _) => ("404 Not Found", "the metrics are at /metrics\n".into()),
        _ => ("400 Bad Request", "send GET /metrics, in at most 8 KiB\n".into()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(response.as_bytes())
}

/// The request line, or an empty one if the headers do not end within the limit.
fn read_request(stream: &TcpStream) -> io::Result<String> {
    let mut lines = BufReader::new(stream.take(MAX_REQUEST_BYTES)).split(b'\n');
    let request = lines.next().transpose()?.unwrap_or_default();
    for header in lines {
        if header?.trim_ascii().is_empty() {
            return Ok(String::from_utf8_lossy(&request).into_owned());
        }
    }
    Ok(String::new())
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use super::*;

    fn server(page: Option<&'static str>) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        serve(listener, Arc::new(move || page.map(str::to_owned))).unwrap();
        address
    }

    fn ask(server: SocketAddr, request: &[u8]) -> String {
        let mut stream = TcpStream::connect(server).unwrap();
        stream.write_all(request).unwrap();
        io::read_to_string(stream).unwrap()
    }

    #[test]
    fn only_a_request_for_the_metrics_gets_them() {
        let (up, stuck) = (server(Some("up 1\n")), server(None));
        assert!(
            ask(up, b"GET /metrics?x=1 HTTP/1.1\r\nHost: a\r\n\r\n").ends_with("\r\n\r\nup 1\n")
        );
        assert!(ask(up, b"GET / HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 404"));
        assert!(ask(up, b"\xff\x00\n\n").starts_with("HTTP/1.1 400"));
        assert!(ask(up, &[b'x'; MAX_REQUEST_BYTES as usize]).starts_with("HTTP/1.1 400"));
        assert!(ask(stuck, b"GET /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 503"));
    }

    #[test]
    fn silent_clients_are_closed_to_make_room_for_a_scraper() {
        let server = server(Some("up 1\n"));
        let mut silent: Vec<_> =
            (0..3 * MAX_CONNECTIONS).map(|_| TcpStream::connect(server).unwrap()).collect();
        assert!(ask(server, b"GET /metrics HTTP/1.1\r\n\r\n").starts_with("HTTP/1.1 200"));
        silent[0].set_read_timeout(Some(TIMEOUT / 2)).unwrap();
        assert_eq!(silent[0].read(&mut [0]).unwrap(), 0);
    }
}
