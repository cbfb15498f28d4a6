//! The TLS carrier: each datagram follows its length in two bytes, big-endian. A frame of length
//! zero is the edge's word that it does not know the home's key.

use std::future::poll_fn;
use std::io;
use std::net::IpAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::net::{BoxStream, connect, with_scratch};
use crate::tunnel::engine::Inbox;
use crate::tunnel::link::{Path, TLS_MTU};
use crate::tunnel::wireguard::OVERHEAD;
use crate::tunnel::{Peer, Tunnel};

pub const LENGTH_BYTES: usize = 2;
const MAX_FRAME: usize = TLS_MTU as usize + OVERHEAD;
/// Streams are paused far below this. It is reached only by a peer that sends and never reads.
const MAX_BACKLOG: usize = 2 << 20;
/// What the kernel may hold unsent. More would delay a small request behind a download.
const UNSENT_LOW_WATER: u32 = 64 << 10;
/// A connection is closed when no peer has used it for this long.
const UNUSED_TIMEOUT: Duration = Duration::from_secs(10);

/// `false` means that the kernel refused BBR.
pub fn tune(socket: &TcpStream) -> bool {
    socket2::SockRef::from(socket).set_tcp_notsent_lowat(UNSENT_LOW_WATER).ok();
    connect::ask_for_bbr(socket)
}

#[derive(Default)]
pub struct TlsQueue {
    frames: Mutex<Vec<u8>>,
    /// Counts the bytes that the writer has taken and not yet written, too.
    backlog: AtomicUsize,
    closed: AtomicBool,
    writer: AtomicWaker,
}

impl TlsQueue {
    pub fn backlog(&self) -> usize {
        self.backlog.load(Relaxed)
    }

    pub fn push(&self, frames: &[u8]) {
        if self.backlog() < MAX_BACKLOG {
            self.backlog.fetch_add(frames.len(), Relaxed);
            self.frames.lock().extend_from_slice(frames);
            self.writer.wake();
        }
    }

    pub fn close(&self) {
        self.closed.store(true, Relaxed);
        self.writer.wake();
    }
}

#[derive(Debug, PartialEq)]
pub enum Ending {
    Closed,
    KeyUnknown,
}

/// Splits a byte stream into frames, and keeps an unfinished one for the next call.
#[derive(Default)]
pub struct Deframer {
    partial: Vec<u8>,
}

impl Deframer {
    pub fn push(&mut self, mut bytes: &[u8], mut deliver: impl FnMut(&[u8])) -> io::Result<()> {
        while !bytes.is_empty() {
            if self.partial.is_empty()
                && let Some((frame, rest)) = bytes.split_at_checked(framed_length(bytes)?)
            {
                deliver(&frame[LENGTH_BYTES..]);
                bytes = rest;
                continue;
            }
            let (taken, rest) = bytes.split_at(bytes.len().min(framed_length(&self.partial)? - self.partial.len()));
            self.partial.extend_from_slice(taken);
            bytes = rest;
            if self.partial.len() == framed_length(&self.partial)? {
                deliver(&self.partial[LENGTH_BYTES..]);
                self.partial.clear();
            }
        }
        Ok(())
    }
}

/// How many bytes the first frame needs, as far as `bytes` shows.
fn framed_length(bytes: &[u8]) -> io::Result<usize> {
    match bytes.first_chunk().map_or(0, |length| usize::from(u16::from_be_bytes(*length))) {
        length @ 0..=MAX_FRAME => Ok(LENGTH_BYTES + length),
        _ => Err(io::ErrorKind::InvalidData.into()),
    }
}

/// Moves datagrams until the connection ends. A home passes its edge as `dialed_for`.
pub async fn run(tunnel: &Tunnel, stream: BoxStream, remote: IpAddr, dialed_for: Option<Arc<Peer>>) -> Ending {
    let (id, queue) = tunnel.carriers.add_tls();
    if let Some(peer) = &dialed_for {
        peer.update(|link| link.tls_opened(Instant::now(), id));
    }
    let mut carrier = Carrier {
        tunnel,
        id,
        queue,
        stream,
        remote,
        peer: dialed_for,
        last_used: None,
        deframer: Deframer::default(),
        sending: Vec::new(),
        sent: 0,
    };
    let opened = Instant::now();
    let mut check = tokio::time::interval(UNUSED_TIMEOUT / 4);
    poll_fn(|cx| {
        while check.poll_tick(cx).is_ready() {
            carrier.note_use();
            if carrier.last_used.unwrap_or(opened).elapsed() >= UNUSED_TIMEOUT {
                return Poll::Ready(Ending::Closed);
            }
        }
        carrier.poll(cx).map(|ending| ending.unwrap_or(Ending::Closed))
    })
    .await
}

struct Carrier<'a> {
    tunnel: &'a Tunnel,
    id: u64,
    queue: Arc<TlsQueue>,
    stream: BoxStream,
    remote: IpAddr,
    peer: Option<Arc<Peer>>,
    last_used: Option<Instant>,
    deframer: Deframer,
    sending: Vec<u8>,
    sent: usize,
}

impl Carrier<'_> {
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Ending>> {
        self.queue.writer.register(cx.waker());
        loop {
            let wrote = self.write(cx)?;
            if self.queue.closed.load(Relaxed) {
                return Poll::Ready(Ok(Ending::Closed));
            }
            match self.read(cx)? {
                Poll::Ready(Some(ending)) => return Poll::Ready(Ok(ending)),
                Poll::Pending if !wrote => {
                    std::task::ready!(Pin::new(&mut self.stream).poll_flush(cx))?;
                    return Poll::Pending;
                }
                _ => {}
            }
        }
    }

    fn write(&mut self, cx: &mut Context<'_>) -> io::Result<bool> {
        if self.sent == self.sending.len() {
            self.sending.clear();
            self.sending.shrink_to(256 << 10);
            self.sent = 0;
            std::mem::swap(&mut self.sending, &mut self.queue.frames.lock());
        }
        if self.sending.is_empty() {
            return Ok(false);
        }
        let Poll::Ready(count) = Pin::new(&mut self.stream).poll_write(cx, &self.sending[self.sent..])? else {
            return Ok(false);
        };
        self.sent += count;
        self.queue.backlog.fetch_sub(count, Relaxed);
        self.peer.iter().for_each(|peer| peer.resume());
        Ok(count > 0)
    }

    fn read(&mut self, cx: &mut Context<'_>) -> io::Result<Poll<Option<Ending>>> {
        let read = with_scratch(|scratch| {
            let mut read = ReadBuf::new(scratch);
            if Pin::new(&mut self.stream).poll_read(cx, &mut read)?.is_pending() {
                return Ok(Poll::Pending);
            }
            let mut ending = read.filled().is_empty().then_some(Ending::Closed);
            Inbox::with(self.tunnel, |inbox| {
                let delivered = self.deframer.push(read.filled(), |datagram| match datagram {
                    [] => ending = Some(Ending::KeyUnknown),
                    _ => inbox.receive(Path::Tls(self.id), self.remote, datagram),
                });
                if self.last_used.is_none() {
                    self.peer = inbox.last_peer().or(self.peer.take());
                }
                delivered.map(|()| Poll::Ready(ending))
            })
        });
        if self.last_used.is_none() {
            self.note_use();
        }
        read
    }

    fn note_use(&mut self) {
        if self.peer.as_ref().is_some_and(|peer| peer.path() == Some(Path::Tls(self.id)))
            && self.last_used.replace(Instant::now()).is_none()
        {
            self.tunnel.carriers.mark_proven(self.id);
        }
    }
}

impl Drop for Carrier<'_> {
    fn drop(&mut self) {
        self.tunnel.carriers.remove_tls(self.id);
        self.peer.iter().for_each(|peer| peer.update(|link| link.tls_closed(self.id)));
    }
}
