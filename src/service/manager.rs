//! Tells systemd how we are. The sd-notify crate opens a socket for each message, which fails when
//! descriptors run out, and it cannot reach an abstract address.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};

pub struct Manager(Option<(UnixDatagram, SocketAddr)>);

impl Manager {
    pub fn find() -> Self {
        let Some(name) = std::env::var_os("NOTIFY_SOCKET") else { return Self(None) };
        let open = || {
            let address = match name.as_bytes().strip_prefix(b"@") {
                Some(name) => SocketAddr::from_abstract_name(name)?,
                None => SocketAddr::from_pathname(&name)?,
            };
            let socket = UnixDatagram::unbound()?;
            socket.set_nonblocking(true)?;
            std::io::Result::Ok((socket, address))
        };
        Self(open().inspect_err(|error| tracing::warn!("cannot use NOTIFY_SOCKET: {error}")).ok())
    }

    pub fn ready(&self) {
        self.send("READY=1\n");
    }

    pub fn alive(&self) {
        self.send("WATCHDOG=1\n");
    }

    pub fn stopping(&self) {
        self.send("STOPPING=1\n");
    }

    fn send(&self, message: &str) {
        if let Some((socket, address)) = &self.0
            && let Err(error) = socket.send_to_addr(message.as_bytes(), address)
        {
            tracing::debug!("cannot notify systemd: {error}");
        }
    }
}
