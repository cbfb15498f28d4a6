//! Who speaks TCP inside the tunnel: the kernel through a TUN device, or smoltcp.

mod addresses;
mod buffers;
mod connection;
mod firewall;
pub mod kernel;
pub mod tethered;
pub mod tracker;
pub mod userspace;
