//! A stream that fails as soon as its session ends, instead of when TCP gives up.

use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use super::tracker::Tracked;
use crate::base::memory::Account;
use crate::net::{Backlog, BoxStream, Ending, Stream};
use crate::tunnel::outlet::Outlet;

type Ended = Pin<Box<WaitForCancellationFutureOwned>>;

pub struct Tethered {
    inner: BoxStream,
    ended: CancellationToken,
    // One for each direction, since two tasks may be waiting.
    ended_for_reader: Ended,
    ended_for_writer: Ended,
    kernel: Option<KernelSide>,
}

/// What a kernel socket needs, and the userspace stack does by itself.
pub struct KernelSide {
    pub outlet: Arc<Outlet>,
    pub tracked: Tracked,
}

impl Tethered {
    pub fn new(inner: BoxStream, session_ended: &CancellationToken, kernel: Option<KernelSide>) -> Self {
        // A token of its own keeps the streams of one session off each other's lock.
        let ended = session_ended.child_token();
        let waiter = || Box::pin(ended.clone().cancelled_owned());
        Self { inner, ended_for_reader: waiter(), ended_for_writer: waiter(), ended, kernel }
    }
}

fn unless_ended<T>(poll: Poll<io::Result<T>>, ended: &mut Ended, cx: &mut Context<'_>) -> Poll<io::Result<T>> {
    match poll {
        Poll::Pending => ended.as_mut().poll(cx).map(|()| Err(io::ErrorKind::ConnectionAborted.into())),
        ready @ Poll::Ready(_) => ready,
    }
}

impl AsyncRead for Tethered {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        unless_ended(Pin::new(&mut self.inner).poll_read(cx, buf), &mut self.ended_for_reader, cx)
    }
}

impl AsyncWrite for Tethered {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buf: &[u8]) -> Poll<io::Result<usize>> {
        let has_room = self.kernel.as_ref().is_none_or(|side| side.outlet.poll_room(cx, side.tracked.ports).is_ready());
        let written = if has_room { Pin::new(&mut self.inner).poll_write(cx, buf) } else { Poll::Pending };
        unless_ended(written, &mut self.ended_for_writer, cx)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_shutdown(cx)
    }
}

impl Stream for Tethered {
    fn abort(&mut self) {
        self.inner.abort();
    }

    fn take_ending(&self) -> Ending {
        self.inner.take_ending()
    }

    fn backlog(&self) -> Backlog {
        let backlog = self.inner.backlog();
        // Nothing more will be delivered, and nobody should wait for it.
        Backlog { is_undelivered: backlog.is_undelivered && !self.ended.is_cancelled(), ..backlog }
    }

    fn charge_to(&mut self, account: &Account) {
        self.inner.charge_to(account);
    }

    fn cut_off(&self) -> Option<CancellationToken> {
        Some(self.ended.clone())
    }

    fn socket(&self) -> Option<&tokio::net::TcpStream> {
        self.inner.socket().filter(|_| !self.kernel.as_ref().is_some_and(|side| side.outlet.pushes_back()))
    }
}

impl Drop for Tethered {
    fn drop(&mut self) {
        if self.ended.is_cancelled() {
            self.inner.abort();
        }
    }
}
