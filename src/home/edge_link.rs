//! A home's link to one edge, and its side of the control channel.

use std::collections::{HashMap, VecDeque};
use std::io;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::sync::{Notify, broadcast, watch};
use tokio_util::sync::CancellationToken;

use super::offer::Offer;
use super::streams;
use crate::admin::status::NodeStatus;
use crate::apps::{AppHealth, PortTarget};
use crate::base::{Error, Result};
use crate::config::{Config, Gateway, RouteId, TlsMode, Token};
use crate::ingress::{Flows, Front};
use crate::net::dial::DialError;
use crate::net::{Addresses, BoxStream, HostPort};
use crate::routing::{HostPattern, NodeName, PathPrefix, PortRange};
use crate::service::Pipeline;
use crate::tunnel::carrier::dial::TlsDialer;
use crate::tunnel::control::{Channel, Message, TargetHealth};
use crate::tunnel::link::{Ends, PeerKind};
use crate::tunnel::opening::{self, Opening};
use crate::tunnel::uplink::Uplink;
use crate::tunnel::{Session, Tunnel, TunnelOptions};

const REOPEN_AFTER: Duration = Duration::from_millis(200);
const MAX_CHALLENGES: usize = 1024;
/// An edge that connects a little after the others still gets the challenges that are running.
const CHALLENGE_MEMORY: Duration = Duration::from_mins(1);

/// The edge's number, its port, and the public port.
pub type FlowKey = (usize, u16, u16);

/// What the links share with each other and with the main task.
pub struct Hub {
    pub offer: watch::Sender<Arc<Offer>>,
    pub front: Arc<Front>,
    pub udp_flows: Arc<Mutex<Flows<FlowKey>>>,
    health: watch::Sender<Vec<TargetHealth>>,
    /// With the number of the link that each came from, if any.
    challenges: broadcast::Sender<(Option<usize>, Message)>,
    recent_challenges: Mutex<VecDeque<(Instant, Message)>>,
    has_several_edges: bool,
    links: Mutex<Vec<Arc<LinkState>>>,
    changed: Arc<Notify>,
}

#[derive(Default)]
struct LinkState {
    talk: Mutex<Option<Talk>>,
}

/// What is known while a control channel is open.
struct Talk {
    session: Arc<Session>,
    software: String,
    clock_offset: Option<i64>,
    has_siblings: bool,
    verdicts: Option<Verdicts>,
}

struct Verdicts {
    serial: u64,
    routes: HashMap<RouteId, Result<()>>,
    ports: HashMap<PortRange, Result<()>>,
}

impl Hub {
    pub fn new(pipeline: &Pipeline, has_several_edges: bool) -> Arc<Self> {
        let hub = Arc::new(Self {
            offer: watch::Sender::default(),
            front: pipeline.front.clone(),
            udp_flows: Flows::start(),
            health: watch::Sender::default(),
            challenges: broadcast::Sender::new(MAX_CHALLENGES),
            recent_challenges: Mutex::default(),
            has_several_edges,
            links: Mutex::default(),
            changed: pipeline.changed.clone(),
        });
        let sharer = hub.clone();
        pipeline.proxy.challenges.share_with(Box::new(move |host, answer| {
            sharer.pass_on(None, Message::Challenge { host: host.clone(), key_authorization: answer.to_owned() });
            sharer.links.lock().iter().any(|link| link.talk.lock().as_ref().is_some_and(|talk| talk.has_siblings))
        }));
        hub
    }

    /// The causes name no address. With TLS at home the edge is not told about the app at all.
    pub fn report_health(&self) {
        let mut targets = Vec::new();
        for (route, dials) in &self.offer.borrow().apps {
            for (target, dial) in dials.iter().enumerate().filter(|(_, dial)| dial.route.public.tls != TlsMode::Home) {
                let problem = match dial.health() {
                    AppHealth::Unknown => continue,
                    AppHealth::Up => None,
                    AppHealth::Down(error) => Some(error.message),
                };
                targets.push(TargetHealth {
                    route: route.clone(),
                    target,
                    problem,
                    is_checked: dial.route.app.health_check.is_some(),
                });
            }
        }
        targets.sort_by(|a, b| (&a.route, a.target).cmp(&(&b.route, b.target)));
        self.health.send_if_modified(|reported| std::mem::replace(reported, targets.clone()) != targets);
    }

    fn pass_on(&self, from: Option<usize>, challenge: Message) {
        let mut recent = self.recent_challenges.lock();
        recent.push_front((Instant::now(), challenge.clone()));
        recent.truncate(MAX_CHALLENGES);
        self.challenges.send((from, challenge)).ok();
    }
}

pub struct EdgeLink {
    pub uplink: Arc<Uplink>,
    state: Arc<LinkState>,
    address: String,
    /// `None` for a gateway, which has no control channel.
    ports: Option<(u16, u16)>,
}

impl EdgeLink {
    pub fn start_all(config: &Config, hub: &Arc<Hub>) -> Result<Vec<Arc<Self>>> {
        let mut links = Vec::new();
        for (number, token) in config.home.tokens.iter().enumerate() {
            let host = config.home.endpoint.as_ref().map_or(&token.address, |endpoint| &endpoint.0);
            let is_ambiguous = config.home.tokens.iter().filter(|other| other.address == token.address).count() > 1;
            let name = if is_ambiguous { format!("{host} ({})", number + 1) } else { host.clone() };
            links.push(Arc::new(Self::to_edge(name, host, token, config, hub, number)?));
        }
        links.extend(
            config.gateway.as_ref().map(|gateway| Self::to_gateway(gateway, config, hub)).transpose()?.map(Arc::new),
        );
        Ok(links)
    }

    pub fn is_online(&self) -> bool {
        self.uplink.peer.is_online()
            && (self.ports.is_none() || self.state.talk.lock().as_ref().is_some_and(|talk| talk.verdicts.is_some()))
    }

    pub fn verdict_on(&self, route: &RouteId) -> Option<Result<()>> {
        self.state.talk.lock().as_ref()?.verdicts.as_ref()?.routes.get(route).cloned()
    }

    pub fn accepts(&self, host: &HostPattern) -> bool {
        self.is_online()
            && (self.ports.is_none()
                || self.verdict_on(&RouteId { host: host.clone(), path: PathPrefix::default() }) == Some(Ok(())))
    }

    pub fn refusal_of_port(&self, port: PortRange) -> Option<Error> {
        self.state.talk.lock().as_ref()?.verdicts.as_ref()?.ports.get(&port)?.clone().err()
    }

    pub fn status(&self) -> NodeStatus {
        let mut status = NodeStatus::of(&self.uplink.peer, self.is_online());
        if let Some(talk) = &*self.state.talk.lock() {
            (status.version, status.clock_offset_seconds) = (Some(talk.software.clone()), talk.clock_offset);
        }
        (status.https_port, status.wireguard_port) = self.ports.unzip();
        status.address = Some(self.address.clone());
        status.plain = self.ports.is_none();
        status.problem = (!status.online).then(|| self.trouble().line());
        status
    }

    pub fn has_answered(&self, serial: u64) -> bool {
        self.state
            .talk
            .lock()
            .as_ref()
            .and_then(|talk| talk.verdicts.as_ref())
            .is_none_or(|verdicts| verdicts.serial == serial)
    }

    pub fn log_lines(&self, is_past_start: bool) -> Vec<(bool, String)> {
        let (status, name) = (self.status(), &self.uplink.peer.name);
        let mut lines = match (status.path(), status.problem) {
            (Some(path), _) => vec![(false, format!("connected to the edge {name} ({path})"))],
            (None, Some(problem)) if is_past_start && !self.uplink.peer.is_online() && !self.uplink.is_refused() => {
                vec![(true, format!("the edge {name} is out of reach, and we keep trying: {problem}"))]
            }
            _ => Vec::new(),
        };
        if let Some(verdicts) = self.state.talk.lock().as_ref().and_then(|talk| talk.verdicts.as_ref()) {
            let routes = verdicts.routes.iter().map(|(route, verdict)| (format!("route {route}"), verdict));
            for (what, verdict) in
                routes.chain(verdicts.ports.iter().map(|(port, verdict)| (format!("port {port}"), verdict)))
            {
                lines.push(verdict.as_ref().map_or_else(
                    |refusal| (true, format!("{name} refuses {what}: {}", refusal.line())),
                    |()| (false, format!("{name} serves {what}")),
                ));
            }
        }
        lines
    }

    fn trouble(&self) -> Error {
        self.uplink.trouble().unwrap_or_else(|| {
            Error::new("it does not answer")
                .help("check that it is running, and that its firewall lets the WireGuard and HTTPS ports in")
        })
    }

    fn to_edge(
        name: String,
        host: &str,
        token: &Token,
        config: &Config,
        hub: &Arc<Hub>,
        number: usize,
    ) -> Result<Self> {
        let tunnel = Tunnel::start(TunnelOptions {
            key: token.node_key,
            settings: config.tunnel.clone(),
            network: None,
            fixed_ports: Vec::new(),
        })?;
        let state = Arc::<LinkState>::default();
        hub.links.lock().push(state.clone());
        let (hub, link) = (hub.clone(), Arc::downgrade(&state));
        let on_session = move |session: Arc<Session>| {
            let stopping = hub.front.proxy.draining.child_token();
            tokio::spawn(streams::serve_edge(hub.clone(), session.clone(), number, stopping.clone()));
            tokio::spawn(keep_talking(hub.clone(), link.clone(), session, number, stopping));
        };
        let peer = tunnel.add_peer(name, token.edge_key, PeerKind::Edge, Box::new(on_session));
        let at = |port| HostPort { host: host.to_owned(), port };
        let uplink = Uplink::start(
            tunnel,
            peer,
            at(token.wireguard_port),
            Some(TlsDialer::new(at(token.https_port), token.carrier_pin)?),
        )?;
        Ok(Self { uplink, state, address: host.to_owned(), ports: Some((token.https_port, token.wireguard_port)) })
    }

    fn to_gateway(gateway: &Gateway, config: &Config, hub: &Arc<Hub>) -> Result<Self> {
        let fixed_ports = vec![Gateway::HTTP_PORT, Gateway::HTTPS_PORT];
        let tunnel = Tunnel::start(TunnelOptions {
            key: gateway.private_key,
            settings: config.tunnel.clone(),
            network: None,
            fixed_ports,
        })?;
        let (hub, kind) =
            (hub.clone(), PeerKind::Plain(Ends { local: Gateway::OUR_ADDRESS, remote: Gateway::ADDRESS }));
        let on_session = move |session| drop(tokio::spawn(streams::serve_gateway(hub.clone(), session)));
        let peer = tunnel.add_peer(gateway.endpoint.host.clone(), gateway.public_key, kind, Box::new(on_session));
        Ok(Self {
            uplink: Uplink::start(tunnel, peer, gateway.endpoint.clone(), None)?,
            state: Arc::default(),
            address: gateway.endpoint.host.clone(),
            ports: None,
        })
    }
}

/// `stopping` is cancelled when the edge says that it is leaving.
async fn keep_talking(
    hub: Arc<Hub>,
    link: Weak<LinkState>,
    session: Arc<Session>,
    number: usize,
    stopping: CancellationToken,
) {
    let Some(link) = link.upgrade() else { return };
    let talking = async {
        loop {
            let ended = talk(&hub, &link, &session, number, &stopping).await;
            tracing::debug!("the control channel has ended: {ended:?}");
            tokio::time::sleep(REOPEN_AFTER).await;
        }
    };
    tokio::select! {
        () = session.ended() => {}
        () = talking => {}
    }
    link.talk.lock().take_if(|talk| Arc::ptr_eq(&talk.session, &session));
}

async fn talk(
    hub: &Hub,
    link: &LinkState,
    session: &Arc<Session>,
    number: usize,
    stopping: &CancellationToken,
) -> io::Result<()> {
    let stream = opening::open(session, &Opening::Control, Addresses::NONE)
        .await
        .map_err(|error| io::Error::other(error.to_string()))?;
    let mut channel = Channel::new(stream, session.account());
    let (software, clock_offset, has_siblings) = channel.greet(hub.has_several_edges).await?;
    *link.talk.lock() = Some(Talk { session: session.clone(), software, clock_offset, has_siblings, verdicts: None });
    let (mut offers, mut health, mut challenges) =
        (hub.offer.subscribe(), hub.health.subscribe(), hub.challenges.subscribe());
    let mut announced = offers.borrow_and_update().clone();
    channel.send(&announced.announcement()).await?;
    health.mark_changed();
    let (mut has_verdicts, mut has_left) = (false, false);
    loop {
        let outgoing: Vec<Message> = tokio::select! {
            Ok(()) = offers.changed() => {
                let before = std::mem::replace(&mut announced, offers.borrow_and_update().clone());
                Vec::from_iter((before.serial != announced.serial).then(|| announced.announcement()))
            }
            Ok(()) = health.changed() => vec![Message::Health { targets: health.borrow_and_update().clone() }],
            Ok((from, challenge)) = challenges.recv() => Vec::from_iter((from != Some(number)).then_some(challenge)),
            () = hub.front.proxy.draining.cancelled(), if !has_left => {
                has_left = true;
                vec![Message::Leaving]
            }
            message = channel.receive() => match message? {
                Message::Verdicts { serial, routes, ports } if serial == announced.serial => {
                    let verdict = |refusal: Option<Error>| refusal.map_or(Ok(()), Err);
                    let routes = announced.routes.iter().map(|route| route.id()).zip(routes.into_iter().map(verdict)).collect();
                    let ports = announced.public_ports().map(|port| port.listen).zip(ports.into_iter().map(verdict)).collect();
                    if let Some(talk) = &mut *link.talk.lock() {
                        talk.verdicts = Some(Verdicts { serial, routes, ports });
                    }
                    hub.changed.notify_one();
                    let is_first = !std::mem::replace(&mut has_verdicts, true);
                    hub.recent_challenges.lock().iter().rev().filter(|(at, _)| is_first && at.elapsed() < CHALLENGE_MEMORY).map(|(_, challenge)| challenge.clone()).collect()
                }
                Message::Challenge { host, key_authorization } => {
                    // An edge must not get a certificate, through another edge, for a host that it does not terminate.
                    if announced.routes.iter().any(|route| route.tls == TlsMode::Edge && route.host == HostPattern::Exact(host.clone())) && key_authorization.len() < 1024 {
                        hub.pass_on(Some(number), Message::Challenge { host, key_authorization });
                    }
                    Vec::new()
                }
                Message::Leaving => {
                    stopping.cancel();
                    Vec::new()
                }
                _ => Vec::new(),
            },
        };
        for message in outgoing {
            channel.send(&message).await?;
        }
    }
}

/// A pipe that this home uses, through whichever edge can provide it.
pub struct PipeThroughEdge {
    pub hub: Arc<Hub>,
    pub name: NodeName,
    pub from: NodeName,
}

#[async_trait]
impl PortTarget for PipeThroughEdge {
    async fn dial(&self, _: u16, _: Addresses) -> Result<BoxStream, DialError> {
        let sessions: Vec<Arc<Session>> =
            self.hub.links.lock().iter().filter_map(|link| Some(link.talk.lock().as_ref()?.session.clone())).collect();
        let mut failure = DialError::Offline;
        for session in sessions.iter().filter(|session| session.is_online()) {
            match opening::open(
                session,
                &Opening::UsePipe { name: self.name.clone(), from: self.from.clone() },
                Addresses::NONE,
            )
            .await
            {
                Ok(stream) => return Ok(stream),
                Err(error) => failure = error,
            }
        }
        failure.report_for_pipe(&self.name);
        Err(failure)
    }
}
