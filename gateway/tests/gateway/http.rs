//! A client that sends exactly what a test says, in HTTP/1.0, so that no answer is chunked.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;

use serde_json::Value;

use crate::support::PATIENCE;

pub struct Exchange(BufReader<TcpStream>);

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    /// In lower case.
    pub head: String,
    pub body: Vec<u8>,
}

impl Exchange {
    /// `headers` may replace Host and Content-Length.
    pub fn begin(address: &str, line: &str, headers: &[&str], body: &[u8]) -> Exchange {
        let usual = [format!("Host: {address}"), format!("Content-Length: {}", body.len())];
        let is_given = |it: &&str| headers.iter().any(|given| given.starts_with(&it[..5]));
        let all = usual.iter().map(String::as_str).filter(|it| !is_given(it));
        let head: String = all.chain(headers.iter().copied()).flat_map(|it| [it, "\r\n"]).collect();
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
            .write_all(&[format!("{line} HTTP/1.0\r\n{head}\r\n").as_bytes(), body].concat())
            .unwrap();
        Exchange(BufReader::new(stream))
    }

    pub fn answer(mut self) -> Answer {
        let (head, mut body) = (self.paragraph().to_lowercase(), Vec::new());
        self.0.read_to_end(&mut body).unwrap();
        Answer { status: head[9..12].parse().unwrap(), head, body }
    }

    /// The next server-sent event's id and data.
    pub fn event(&mut self) -> (u64, Value) {
        loop {
            if let Some(event) = self.paragraph().strip_prefix("id: ")
                && let Some((id, data)) = event.split_once("\ndata: ")
            {
                return (id.parse().unwrap(), serde_json::from_str(data).unwrap());
            }
        }
    }

    /// The lines up to the next empty one.
    pub fn paragraph(&mut self) -> String {
        let mut text = String::new();
        while !text.ends_with("\n\n") && !text.ends_with("\r\n\r\n") {
            assert!(self.0.read_line(&mut text).unwrap() > 0, "the connection has ended: {text}");
        }
        text
    }
}

impl Answer {
    #[track_caller]
    pub fn ok(self) -> Answer {
        assert_eq!(self.status, 200, "{}", self.text());
        self
    }

    /// Checks that it is a problem of this status and type, and gives it.
    #[track_caller]
    pub fn problem(self, status: u16, kind: &str) -> Value {
        assert_eq!(self.status, status, "{}", self.text());
        assert!(self.head.contains("content-type: application/problem+json"), "{}", self.head);
        assert_eq!(self.head.contains("retry-after: "), [429, 503].contains(&status));
        let problem = self.json();
        assert_eq!(problem["type"], format!("urn:fairledger:problem:{kind}"));
        assert_eq!(problem["status"], status);
        problem
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.body).unwrap()
    }
}
