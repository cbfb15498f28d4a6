//! Outgoing TCP connections, and the socket options that we ask for.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use super::HostPort;

const RESOLVE_TIMEOUT: Duration = Duration::from_secs(5);
/// RFC 8305's head start for each address, so that broken IPv6 costs little.
const NEXT_ADDRESS_DELAY: Duration = Duration::from_millis(250);
const MAX_ADDRESSES: usize = 8;

/// Asks the system each time, so that a name that moves is followed.
pub async fn resolve(target: &HostPort) -> io::Result<Vec<SocketAddr>> {
    let found = timeout(RESOLVE_TIMEOUT, tokio::net::lookup_host((target.host.as_str(), target.port))).await?;
    let mut addresses: Vec<_> = found?.take(MAX_ADDRESSES).collect();
    addresses.dedup();
    if addresses.is_empty() { Err(io::Error::other("the name has no address")) } else { Ok(addresses) }
}

/// The first of `addresses` that answers.
pub async fn connect(addresses: &[SocketAddr], limit: Duration) -> io::Result<TcpStream> {
    let race = async {
        let mut waiting = addresses.iter();
        let mut attempts = FuturesUnordered::new();
        let mut failure = io::Error::from(io::ErrorKind::AddrNotAvailable);
        loop {
            attempts.extend(waiting.next().map(|&address| TcpStream::connect(address)));
            tokio::select! {
                outcome = attempts.next() => match outcome {
                    Some(Ok(stream)) => return Ok(stream),
                    // A refusal says more than "no IPv6 here" from the next address.
                    Some(Err(error)) if failure.kind() != io::ErrorKind::ConnectionRefused => failure = error,
                    Some(Err(_)) => {}
                    None => return Err(failure),
                },
                () = sleep(NEXT_ADDRESS_DELAY), if waiting.len() > 0 => {}
            }
        }
    };
    let stream = timeout(limit, race).await??;
    tune(&stream);
    Ok(stream)
}

/// No delay for small writes, and probes that find a vanished peer within two minutes.
pub fn tune(socket: &impl AsFd) {
    let socket = SockRef::from(socket);
    let probes =
        TcpKeepalive::new().with_time(Duration::from_secs(60)).with_interval(Duration::from_secs(10)).with_retries(6);
    socket.set_tcp_nodelay(true).ok();
    socket.set_tcp_keepalive(&probes).ok();
}

/// The kernel would otherwise take megabytes for a peer that has stopped reading.
pub fn keep_unsent_small(socket: &impl AsFd) {
    const UNSENT_LOW_WATER: u32 = 128 << 10;
    SockRef::from(socket).set_tcp_notsent_lowat(UNSENT_LOW_WATER).ok();
}

/// CUBIC, the usual default, keeps a thirtieth of the speed at 1 % loss. `false` is a refusal.
pub fn ask_for_bbr(socket: &impl AsFd) -> bool {
    SockRef::from(socket).set_tcp_congestion(b"bbr").is_ok()
}
