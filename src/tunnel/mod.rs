//! The WireGuard tunnel.
//!
//! A packet's way out is stack -> [`offload`] -> [`outlet`] -> [`link`] (seal) -> [`carrier`], and its way in is
//! carrier -> [`engine`] (whose is it?) -> link (open) -> [`session`] (filter) -> stack.

pub mod carrier;
pub mod control;
pub mod datagram;
mod engine;
mod fair_queue;
pub mod link;
pub mod offload;
pub mod opening;
mod outlet;
pub mod packet;
mod peer;
mod session;
mod stack;
pub mod uplink;
pub mod wireguard;

pub use engine::{Tunnel, TunnelOptions};
pub use peer::{Peer, PeerStatus};
pub use session::{Flow, Session};

use crate::base::words;

words! { StackKind { Kernel = "kernel", Userspace = "userspace" } }
words! { CarrierKind { Udp = "udp", Tls = "tls" } }
