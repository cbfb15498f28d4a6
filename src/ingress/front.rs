//! Ports 80 and 443: the PROXY header, the limits, and then TLS here, TLS further on, or plain HTTP.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use futures_util::FutureExt;
use rustls::ServerConfig;
use rustls::server::WebPkiClientVerifier;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::task::TaskTracker;

use super::client_hello::{ClientHello, HANDSHAKE_RECORD};
use crate::access::{AddressGate, ClientChain, Quota, Ticket};
use crate::base::memory::{Charge, Need};
use crate::base::{Context, Result};
use crate::certs::{ACME_ALPN, Certificates};
use crate::config::{Role, TlsMode};
use crate::http::{Caller, Changes, Connection, Entry, Proxy, Secured, Site, costs};
use crate::net::dial::{DialError, Purpose};
use crate::net::page::Page;
use crate::net::{Addresses, BoxStream, Buffered, Network, Relay, Stream, Traffic, listen, proxy_header, tls};
use crate::routing::Hostname;
use crate::tunnel::{Tunnel, carrier};

// TLS alerts, so that a client can say why it was refused.
const ACCESS_DENIED: u8 = 49;
const INTERNAL_ERROR: u8 = 80;
const UNRECOGNIZED_NAME: u8 = 112;
/// Past this many connections, rustls holds one record for a visitor that has stopped reading, not four.
const CROWD: u32 = 200;
const ONE_RECORD: usize = 16 << 10;
/// A carrier's TLS buffers, and a frame each way.
const CARRIER_COST: usize = 192 << 10;

#[derive(Clone, Copy, PartialEq)]
pub enum Door {
    Http,
    Https,
}

/// Where an edge takes its homes' TLS carriers.
pub struct CarrierDoor {
    pub tunnel: Arc<Tunnel>,
    pub config: Arc<ServerConfig>,
}

pub struct Front {
    pub proxy: Arc<Proxy>,
    /// What a stop waits for.
    pub tasks: TaskTracker,
    pub connections: Quota,
    pub refused: AtomicU64,
    /// A home without a state folder has none.
    tls: Option<Termination>,
    carrier: Option<CarrierDoor>,
}

/// What an open connection is counted as.
pub(super) struct Place {
    _ticket: Ticket,
    _memory: Charge,
}

struct Termination {
    certificates: Arc<Certificates>,
    plain: TlsAcceptor,
    asking_for_certificate: TlsAcceptor,
}

impl Front {
    pub fn new(
        proxy: Arc<Proxy>,
        certificates: Option<Arc<Certificates>>,
        carrier: Option<CarrierDoor>,
    ) -> Result<Arc<Self>> {
        let termination = |certificates: Arc<Certificates>| {
            let acceptor = |verifier| -> Result<TlsAcceptor> {
                let mut config =
                    tls::server_builder()?.with_client_cert_verifier(verifier).with_cert_resolver(certificates.clone());
                config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec(), b"http/1.0".to_vec()];
                config.ticketer = rustls::crypto::aws_lc_rs::Ticketer::new().context("cannot set up TLS")?;
                config.send_tls13_tickets = 1;
                Ok(Arc::new(config).into())
            };
            Ok(Termination {
                plain: acceptor(WebPkiClientVerifier::no_client_auth())?,
                asking_for_certificate: acceptor(tls::any_client_certificate())?,
                certificates,
            })
        };
        Ok(Arc::new(Self {
            proxy,
            tasks: TaskTracker::new(),
            connections: Quota::default(),
            refused: 0.into(),
            tls: certificates.map(termination).transpose()?,
            carrier,
        }))
    }

    /// Accepts until we begin to stop.
    pub async fn listen(self: Arc<Self>, listener: TcpListener, door: Door) {
        let spawn = |(stream, addresses)| drop(self.tasks.spawn(self.clone().serve_socket(stream, addresses, door)));
        while let Some(accepted) = self.proxy.draining.run_until_cancelled(listen::accept(&listener)).await {
            spawn(accepted);
        }
        // Closing the listener would reset those that the kernel has already taken.
        listen::accept_waiting(&listener).take(4096).for_each(spawn);
    }

    /// For a stream that has come through the tunnel, and has been counted there.
    pub async fn serve(self: &Arc<Self>, mut stream: BoxStream, caller: Caller, door: Door) {
        let deadline = Instant::now() + self.proxy.settings.load().limits.header_timeout;
        stream.charge_to(&caller.account);
        if let Some(work) = Box::pin(self.open(Buffered::new(stream), caller, door, deadline)).await {
            work.await;
        }
    }

    pub fn caller(&self, addresses: Addresses) -> Caller {
        let account = self.proxy.settings.load().account_of(addresses.visitor.ip());
        Caller { addresses, account, stopping: self.proxy.draining.clone() }
    }

    /// Counts the connection, and believes a PROXY header from the senders that are listed.
    /// An error holds the stream, if it is only a limit that refuses it.
    pub(super) async fn admit(
        &self,
        socket: TcpStream,
        mut addresses: Addresses,
        deadline: Instant,
    ) -> Result<(Buffered<TcpStream>, Caller, Place), Option<Buffered<TcpStream>>> {
        let (mut stream, settings) = (Buffered::new(socket), self.proxy.settings.load_full());
        let take = |counted: Option<IpAddr>, caller: &Caller| {
            let limits = &settings.limits;
            let ticket = self.connections.take(counted, limits.connections, limits.connections_per_address);
            let place = ticket.zip(caller.account.take(costs::CONNECTION, Need::Start));
            if place.is_none() {
                self.refused.fetch_add(1, Relaxed);
            }
            place.map(|(_ticket, _memory)| Place { _ticket, _memory })
        };
        if Network::any_contains(&settings.proxy_protocol_from, addresses.visitor.ip()) {
            let Some(_waiting) = take(None, &self.caller(Addresses::NONE)) else { return Err(Some(stream)) };
            let Ok(Ok(header)) = timeout_at(deadline, proxy_header::read(&mut stream)).await else { return Err(None) };
            addresses = header.addresses.unwrap_or(addresses);
        }
        let caller = self.caller(addresses);
        match take(settings.counted_as(addresses.visitor.ip()), &caller) {
            Some(place) => Ok((stream, caller, place)),
            None => Err(Some(stream)),
        }
    }

    async fn serve_socket(self: Arc<Self>, socket: TcpStream, addresses: Addresses, door: Door) {
        let deadline = Instant::now() + self.proxy.settings.load().limits.header_timeout;
        // The first steps are boxed, so that their memory is gone once the connection is open.
        let opening = Box::pin(async {
            match self.admit(socket, addresses, deadline).await {
                Ok((stream, caller, place)) => Some((self.open(stream, caller, door, deadline).await?, place)),
                Err(stream) => {
                    let refusal = if door == Door::Http {
                        Page::busy("too many connections are open").into_closing_response()
                    } else {
                        alert(INTERNAL_ERROR)
                    };
                    refuse(stream?, &refusal).await
                }
            }
        });
        if let Some((work, _place)) = opening.await {
            work.await;
        }
    }

    /// Everything up to the first request or relayed byte. It returns the rest of the work.
    async fn open<S: Stream>(
        self: &Arc<Self>,
        mut stream: Buffered<S>,
        caller: Caller,
        door: Door,
        deadline: Instant,
    ) -> Option<Work> {
        if door == Door::Http {
            return Some(Connection::serve(self.proxy.clone(), Box::new(stream), caller, None).boxed());
        }
        let hello = tokio::select! {
            biased;
            hello = timeout_at(deadline, ClientHello::peek(&mut stream, &caller.account)) => hello.ok()?,
            () = caller.stopping.cancelled().then(|()| tokio::time::sleep(Duration::from_secs(1))) => return None,
        };
        let hello = match hello {
            Ok(hello) => hello,
            Err(_)
                if stream
                    .unread()
                    .first()
                    .is_some_and(|first| *first != HANDSHAKE_RECORD && first.is_ascii_uppercase())
                    && !stream.unread().starts_with(b"PROXY ") =>
            {
                return refuse(
                    stream,
                    &Page::error(http::StatusCode::BAD_REQUEST, "bad-request", "this port speaks HTTPS")
                        .into_closing_response(),
                )
                .await;
            }
            Err(_) => return None,
        };
        let Some(mut handshake) = caller.account.take(costs::HANDSHAKE, Need::Continue) else {
            self.refused.fetch_add(1, Relaxed);
            return refuse(stream, &alert(INTERNAL_ERROR)).await;
        };
        if let Some(door) = self.carrier.as_ref().filter(|_| hello.offers(carrier::certificate::ALPN)) {
            let has_bbr = stream.inner().socket().is_some_and(carrier::tls::tune);
            let (tunnel, stream) = (
                door.tunnel.clone(),
                timeout_at(deadline, TlsAcceptor::from(door.config.clone()).accept(stream)).await.ok()?.ok()?,
            );
            if !has_bbr {
                tunnel.note_bbr_refused();
            }
            // Not among the tasks that a stop waits for, since it carries them.
            handshake.record(CARRIER_COST);
            tokio::spawn(async move {
                carrier::tls::run(&tunnel, Box::new(stream), caller.addresses.visitor.ip(), None).await;
                drop(handshake);
            });
            return None;
        }
        if let Some(config) = hello
            .host
            .as_ref()
            .filter(|_| hello.offers(ACME_ALPN))
            .and_then(|host| self.proxy.challenges.tls_answer(host))
        {
            timeout_at(deadline, async { TlsAcceptor::from(config).accept(stream).await?.shutdown().await }).await.ok();
            return None;
        }
        let changes = self.proxy.changes();
        let settings = self.proxy.settings.load_full();
        let Some((mode, paths)) = settings.sites.of_handshake(hello.host.as_ref()) else {
            return refuse(stream, &alert(UNRECOGNIZED_NAME)).await;
        };
        match (self.proxy.role, mode, hello.host) {
            (Role::Edge, TlsMode::Edge, Some(host)) | (Role::Home, TlsMode::Home, Some(host)) => {
                let asks_for_certificate = paths.values().any(|site| site.route.access.client_ca.is_some());
                self.terminate(stream, caller, host, asks_for_certificate, deadline).await
            }
            (_, _, host) => self.pass_through(stream, caller, paths.values().next()?, host, changes).await,
        }
    }

    async fn terminate<S: Stream>(
        &self,
        stream: Buffered<S>,
        caller: Caller,
        host: Hostname,
        asks_for_certificate: bool,
        deadline: Instant,
    ) -> Option<Work> {
        let tls = self.tls.as_ref()?;
        if !tls.certificates.wait_for(&host).await {
            return refuse(stream, &alert(UNRECOGNIZED_NAME)).await;
        }
        let acceptor = if asks_for_certificate { &tls.asking_for_certificate } else { &tls.plain };
        let mut stream = timeout_at(deadline, acceptor.accept(stream)).await.ok()?.ok()?;
        if self.connections.in_use() > CROWD {
            stream.get_mut().1.set_buffer_limit(Some(ONE_RECORD));
        }
        let session = stream.get_ref().1;
        let secured = Secured {
            host,
            client_chain: ClientChain::new(session.peer_certificates()),
            is_http2: session.alpn_protocol() == Some(b"h2"),
        };
        Some(Connection::serve(self.proxy.clone(), Box::new(stream), caller, Some(secured)).boxed())
    }

    async fn pass_through<S: Stream>(
        &self,
        stream: Buffered<S>,
        Caller { addresses, account, stopping }: Caller,
        site: &Arc<Site>,
        host: Option<Hostname>,
        changes: Changes,
    ) -> Option<Work> {
        let limits = self.proxy.settings.load().limits.clone();
        site.counters.connections.fetch_add(1, Relaxed);
        let name = host.as_ref().map_or("-", Hostname::as_str);
        let dial = site.dial(Purpose::Raw, addresses, limits.offline_wait);
        let app = match self.dial_raw("TLS", name, &site.gate.addresses, addresses, dial).await {
            Ok(app) => app,
            Err(status) => {
                return refuse(stream, &alert(if status < 500 { ACCESS_DENIED } else { INTERNAL_ERROR })).await;
            }
        };
        // A home that ends TLS sees the requests, and is told when we stop.
        let stopping = Some(stopping).filter(|_| site.route.tls != TlsMode::Home);
        let (proxy, mut site) = (self.proxy.clone(), site.clone());
        let withdrawn = changes.until_withdrawn(move || {
            let settings = proxy.settings.load();
            let Some(successor) = settings.sites.successor_of(&site) else { return false };
            site = successor.clone();
            // A newer, narrower route may have taken the name, with rules that need to see requests.
            let Some((_, paths)) = settings.sites.of_handshake(host.as_ref()) else { return false };
            let admits = |site: &Arc<Site>| {
                site.gate.addresses.admits(addresses.visitor.ip()).is_ok() && !site.gate.asks_for_proof()
            };
            admits(&site) && paths.values().all(admits)
        });
        let work = async move {
            let (idle, stopping) = (limits.stream_timeout, stopping.as_ref());
            let relay = Relay { traffic: Traffic::Web, idle, account: &account, stopping };
            relay.run(Box::new(stream), app, withdrawn).await;
        };
        Some(work.boxed())
    }

    /// Applies the address rules, dials and logs. An error is the status that was logged.
    pub(super) async fn dial_raw(
        &self,
        kind: &str,
        name: &str,
        gate: &AddressGate,
        addresses: Addresses,
        dial: impl Future<Output = Result<BoxStream, DialError>>,
    ) -> Result<BoxStream, u16> {
        let began = std::time::Instant::now();
        let dialed = match gate.check(addresses.visitor.ip(), began) {
            Ok(()) => dial.await.map_err(|error| if error == DialError::Offline { 503 } else { 502 }),
            Err(Page(refusal)) => Err(refusal.status().as_u16()),
        };
        self.log_raw(
            kind,
            name,
            addresses.visitor.ip(),
            dialed.as_ref().err().copied().unwrap_or(200),
            began.elapsed(),
        );
        dialed
    }

    pub(super) fn log_raw(&self, kind: &str, name: &str, visitor: IpAddr, status: u16, took: Duration) {
        if let Some(log) = &self.proxy.access_log {
            let request = format!("CONNECT {name} {kind}");
            log.write(&Entry {
                visitor,
                user: b"",
                request: request.as_bytes(),
                status,
                bytes: 0,
                referer: b"",
                agent: b"",
                host: name.as_bytes(),
                took,
            });
        }
    }
}

type Work = futures_util::future::BoxFuture<'static, ()>;

fn alert(description: u8) -> Vec<u8> {
    vec![21, 3, 3, 0, 2, 2, description]
}

async fn refuse<S: Stream, T>(mut stream: Buffered<S>, words: &[u8]) -> Option<T> {
    let say = async {
        stream.write_all(words).await?;
        stream.shutdown().await?;
        // Unread input would make the close a reset, which can overtake our words.
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    timeout(Duration::from_millis(100), say).await.ok();
    None
}
