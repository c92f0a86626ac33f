//! HTTP requests to a RESTCONF server on loopback: URLs, queries, headers, bodies and the dialect
//! of OpenDaylight. Each must be answered, no status may blame the server, and a request that is
//! refused may change nothing.

use std::io::{BufRead, BufReader, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpStream};
use std::time::Duration;

use kedge_api::{Agent, Listen, Optional, Server};
use socket2::SockRef;

use crate::{damage, node};

/// Requests with a blank line between them. Each has its method and URL, a header, and its body.
const SAMPLES: &str = include_str!("../samples/restconf.txt");

pub struct Target {
    server: Server,
}

fn samples() -> Vec<&'static str> {
    SAMPLES.split("\n\n").collect()
}

impl Target {
    #[expect(clippy::new_without_default, reason = "it starts a server")]
    pub fn new() -> Self {
        let any_port = SocketAddr::from((Ipv4Addr::LOCALHOST, 0));
        let listen = Listen {
            grpc: any_port,
            restconf: Optional::At(any_port),
            ..Listen::default()
        };
        Self {
            server: Server::start(node::agent(), &listen).expect("loopback has free ports"),
        }
    }

    fn with_agent<T: Send + 'static>(&self, work: fn(&mut Agent) -> T) -> T {
        let call = self
            .server
            .handle()
            .call_blocking(move |agent, _| work(agent));
        call.expect("the agent runs")
    }

    /// True if the status says success.
    pub fn run(&mut self, input: &[u8]) -> bool {
        let reword = |own: &&str, input: &[u8]| damage::reworded(own, "/=?&;(){}[],'\" \n", input);
        let request = damage::sample(&samples(), input, reword);
        let before = self.with_agent(|agent| node::state(agent));
        let status = self.status(&request).expect("the server answers");
        assert!((200..500).contains(&status), "{status}");
        let is_changed = self.with_agent(|agent| node::state(agent)) != before;
        assert!(status < 300 || !is_changed, "{status}");
        if status < 300 && !request.starts_with(b"GET ") {
            self.with_agent(|agent| *agent = node::agent());
        }
        status < 300
    }

    fn status(&self, request: &[u8]) -> Option<u16> {
        let mut parts = request.splitn(3, |&byte| byte == b'\n');
        let [start, header, body] = [(); 3].map(|()| parts.next().unwrap_or_default());
        let framing = format!(
            " HTTP/1.1\r\nHost: localhost\r\nContent-Length: {}\r\n",
            body.len()
        );
        // Its own framing would leave the server waiting for more, and `Expect` has two answers.
        let name = header.to_ascii_lowercase();
        let is_left_out = name.starts_with(b"transfer-encoding") || name.starts_with(b"expect");
        let header = if is_left_out { &[] } else { header };
        let bytes = [start, framing.as_bytes(), header, b"\r\n\r\n", body].concat();

        let mut stream = TcpStream::connect(self.server.restconf_address()?).ok()?;
        // Closing with a reset leaves no port waiting, and a fuzzer would use them all.
        (SockRef::from(&stream).set_linger(Some(Duration::ZERO))).ok()?;
        (stream.set_read_timeout(Some(Duration::from_secs(60)))).ok()?;
        stream.write_all(&bytes).ok()?;
        let mut line = String::new();
        match BufReader::new(stream).read_line(&mut line) {
            // The listener takes this byte for the start of TLS, and hangs up.
            _ if bytes[0] == 22 => Some(400),
            read => read.ok().and(line.split(' ').nth(1)?.parse().ok()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn damaged_requests_are_served_or_change_nothing() {
        let mut target = Target::new();
        for (number, sample) in (0..).zip(samples()) {
            assert!(target.run(&[number]), "{sample}");
        }
        assert!((20..500).contains(&damage::accepted(600, |input| target.run(input))));
        target.server.stop();
    }
}
