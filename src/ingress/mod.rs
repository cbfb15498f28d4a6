//! The ways in: ports 80 and 443, and raw TCP and UDP ports.

pub mod client_hello;
mod flows;
mod front;
mod ports;

pub use flows::{Flows, Terms};
pub use front::{CarrierDoor, Door, Front};
pub use ports::{PortKey, PortService, Ports};
