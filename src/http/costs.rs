//! What each thing is charged to the memory budget. `make bench` holds these to account.

use http::HeaderMap;

use crate::net::page::Page;

/// A connection at rest, with TLS and half a record.
pub const CONNECTION: usize = 24 << 10;
/// A TLS handshake may buffer a message of 64 kB.
pub const HANDSHAKE: usize = 64 << 10;
/// On top of its connection: h2's buffers and header tables.
pub const HTTP2: usize = 48 << 10;
/// A request with its connection to the app, and an answer of up to [`SMALL_BODY`].
pub const REQUEST: usize = 64 << 10;
pub const SMALL_BODY: u64 = 16 << 10;
/// The buffers that a larger body fills when it stalls, with [`TRANSFER_IN_KERNEL`] of the kernel's.
pub const TRANSFER: usize = 256 << 10;
pub const TRANSFER_IN_KERNEL: usize = 128 << 10;
/// A socket at the home, and an entry at either end.
pub const UDP_FLOW: usize = 4 << 10;

/// A head is held as it came, as it is sent on, and for judging it again.
pub fn of_head(headers: &HeaderMap) -> usize {
    const FIELD: usize = 128;
    3 * headers.iter().map(|(name, value)| FIELD + name.as_str().len() + value.len()).sum::<usize>()
}

pub fn refusal() -> Page {
    Page::busy("there is no memory to spare for your address")
}
