//! One WireGuard key with its peers, carriers and stack, and the tasks that drive them.

use std::cell::Cell;
use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::time::Instant;

use ipnet::Ipv4Net;
use parking_lot::{Mutex, RwLock};

use super::carrier::Carriers;
use super::link::{Link, Local, Path, PeerKind, SessionTerms, TICK};
use super::offload::Coalescer;
use super::outlet::Outlet;
use super::peer::OnSession;
use super::stack::kernel::KernelStack;
use super::wireguard::{Addressee, Cipher, Identity, SLOTS};
use super::{Peer, Session, StackKind};
use crate::base::memory::{Account, Holder};
use crate::base::task::{self, Task};
use crate::base::{Context, Result};
use crate::config::{Key, StackChoice, TunnelSettings};
use crate::net::udp::UdpSocket;
use crate::net::{listen, with_scratch};

/// The userspace stack has every port to itself, so any would do.
const USERSPACE_PORT: u16 = 4747;
/// Receives in a row before other tasks get their turn.
const RECEIVE_BURST: usize = 32;
const MAX_UDP_SOCKETS: usize = 8;

pub struct TunnelOptions {
    pub key: Key,
    pub settings: TunnelSettings,
    /// The edge's address within its whole network. A home learns its address from the edge.
    pub network: Option<Ipv4Net>,
    /// Ports that a plain peer connects to. Otherwise one is chosen, and told in each heartbeat.
    pub fixed_ports: Vec<u16>,
}

pub struct Tunnel {
    identity: Identity,
    options: TunnelOptions,
    pub(super) carriers: Arc<Carriers>,
    kernel: Option<Arc<KernelStack>>,
    local: Mutex<Local>,
    peers: RwLock<Peers>,
    next_slot: AtomicU32,
    is_closed: AtomicBool,
    udp_readers: Mutex<Vec<Task>>,
    notes: Mutex<BTreeSet<String>>,
}

#[derive(Default)]
struct Peers {
    by_slot: HashMap<u32, Arc<Peer>>,
    by_key: HashMap<Key, Arc<Peer>>,
    by_address: HashMap<Ipv4Addr, Arc<Peer>>,
}

impl Tunnel {
    /// Runs until the process ends.
    pub fn start(options: TunnelOptions) -> Result<Arc<Self>> {
        let (kernel, refusal) = match (options.settings.stack, options.settings.stack != StackChoice::Userspace) {
            (_, false) => (None, None),
            (StackChoice::Kernel, _) => (Some(KernelStack::create(&options)?), None),
            _ => KernelStack::create(&options).map_or_else(|error| (None, Some(error)), |kernel| (Some(kernel), None)),
        };
        let local = Local {
            stack: if kernel.is_some() { StackKind::Kernel } else { StackKind::Userspace },
            port: kernel.as_ref().map_or(USERSPACE_PORT, |kernel| kernel.port()),
            carrier: options.settings.carrier,
            max_mtu: options.settings.mtu.map(|mtu| mtu.0),
        };
        let tunnel = Arc::new(Self {
            identity: Identity::new(options.key),
            options,
            carriers: Arc::default(),
            kernel,
            local: Mutex::new(local),
            peers: RwLock::default(),
            next_slot: rand::random::<u32>().into(),
            is_closed: false.into(),
            udp_readers: Mutex::default(),
            notes: Mutex::default(),
        });
        if let Some(refusal) = refusal {
            tunnel.note(format!("using the userspace stack, which is slower: {}", refusal.line()));
        }
        tunnel.kernel.iter().for_each(|kernel| kernel.run(&tunnel));
        tokio::spawn(tunnel.clone().keep_time());
        Ok(tunnel)
    }

    /// Replaces the UDP socket, if there was one.
    pub fn use_udp(self: &Arc<Self>, socket: std::net::UdpSocket) -> Result<()> {
        // Each socket has a reader, so that different homes use different cores and each keeps its order.
        let cores = tokio::runtime::Handle::current().metrics().num_workers();
        let more = if self.options.network.is_some() { (2 * (cores - 1)).min(MAX_UDP_SOCKETS - 1) } else { 0 };
        let siblings = listen::udp_siblings(&socket, more);
        let set_up = |socket| UdpSocket::for_tunnel(socket).map(Arc::new).context("cannot set up the WireGuard socket");
        let (socket, siblings) = (set_up(socket)?, siblings.into_iter().map(set_up).collect::<Result<Vec<_>>>()?);
        if socket.max_segments() == 1 {
            self.note(
                "this kernel has no UDP segmentation offload (Linux 4.18 has), so the tunnel takes more CPU".to_owned(),
            );
        }
        self.carriers.udp.store(Some(socket.clone()));
        let read = |socket| task::spawn(self.clone().read_udp(socket));
        *self.udp_readers.lock() = siblings.into_iter().chain([socket]).map(read).collect();
        Ok(())
    }

    /// `on_session` runs under the peer's lock: it should only start a task.
    pub fn add_peer(self: &Arc<Self>, name: String, key: Key, kind: PeerKind, on_session: OnSession) -> Arc<Peer> {
        let slot = self.next_slot.fetch_add(1, Relaxed) % SLOTS;
        let local = self.local.lock();
        let link = Link::new(Instant::now(), Cipher::new(&self.identity, key, slot), kind, *local);
        let outlet = Arc::new(Outlet::new(link, self.carriers.clone(), Account::of(Holder::Node(name.clone()))));
        let tunnel = Arc::downgrade(self);
        let peer = Arc::new(Peer {
            name,
            key,
            slot,
            kind,
            outlet,
            session: None.into(),
            tunnel,
            on_session,
            warned_of_twins: false.into(),
        });
        let mut peers = self.peers.write();
        peers.by_slot.insert(slot, peer.clone());
        peers.by_key.insert(key, peer.clone());
        if let PeerKind::Home(ends) | PeerKind::Plain(ends) = kind {
            peers.by_address.insert(ends.remote, peer.clone());
        }
        peer
    }

    /// Cuts the peer's streams, and stops answering its key.
    pub fn remove_peer(&self, peer: &Peer) {
        let mut peers = self.peers.write();
        peers.by_slot.remove(&peer.slot);
        peers.by_key.remove(&peer.key);
        peers.by_address.retain(|_, other| other.slot != peer.slot);
        drop(peers);
        peer.update(|link| link.say_goodbye(Instant::now()));
    }

    /// Tells every peer that we are stopping.
    pub fn close(&self) {
        self.is_closed.store(true, Relaxed);
        self.all_peers().iter().for_each(|peer| self.remove_peer(peer));
    }

    /// Whether a stream that has been closed still has bytes for a peer that could take them.
    pub fn is_delivering(&self) -> bool {
        let peers = self.all_peers();
        peers
            .iter()
            .filter(|peer| peer.is_online())
            .filter_map(|peer| peer.session())
            .any(|session| session.is_delivering())
    }

    /// Bytes received and sent, over all peers.
    pub fn traffic(&self) -> (u64, u64) {
        self.all_peers()
            .iter()
            .map(|peer| peer.status())
            .fold((0, 0), |(received, sent), peer| (received + peer.received, sent + peer.sent))
    }

    /// What keeps the tunnel from its fastest path, each with its remedy.
    pub fn notes(&self) -> Vec<String> {
        self.notes.lock().iter().cloned().collect()
    }

    pub(super) fn note(&self, note: String) {
        if self.notes.lock().insert(note.clone()) {
            tracing::warn!("{note}");
        }
    }

    pub fn note_bbr_refused(&self) {
        self.note(
            "the kernel refuses BBR, so a lossy line will be slow (help: as root, run modprobe tcp_bbr and add bbr to the sysctl net.ipv4.tcp_allowed_congestion_control)"
                .to_owned(),
        );
    }

    pub(super) fn takes_addresses_from_peer(&self) -> bool {
        self.options.network.is_none()
    }

    pub(super) fn may_leave_kernel_stack(&self) -> bool {
        self.options.settings.stack == StackChoice::Auto
    }

    pub(super) fn move_to_userspace(&self) {
        let mut local = self.local.lock();
        *local = Local { stack: StackKind::Userspace, port: USERSPACE_PORT, ..*local };
        self.all_peers().iter().for_each(|peer| peer.update(|link| link.set_local(Instant::now(), *local)));
    }

    pub(super) fn session_at(&self, address: Ipv4Addr) -> Option<Arc<Session>> {
        let peers = self.peers.read();
        let only_edge = || peers.by_slot.values().next().filter(|peer| peer.kind == PeerKind::Edge);
        peers
            .by_address
            .get(&address)
            .or_else(only_edge)?
            .session()
            .filter(|session| session.terms.ends.remote == address)
    }

    pub(super) fn new_session(&self, peer: &Peer, terms: SessionTerms, on_udp: bool) -> Arc<Session> {
        let kernel = self.kernel.clone().filter(|_| terms.stack == StackKind::Kernel);
        match &kernel {
            Some(kernel) if self.takes_addresses_from_peer() => kernel.connect_ends(terms.ends),
            None if on_udp && terms.peer.is_none() => self.note(format!(
                "{} is a plain WireGuard peer, which the userspace stack serves slowly on a lossy line (help: grant CAP_NET_ADMIN and /dev/net/tun)", peer.name
            )),
            _ => {}
        }
        let ports = match (terms.peer, &kernel) {
            (None, _) => self.options.fixed_ports.clone(),
            (Some(_), kernel) => vec![kernel.as_ref().map_or(USERSPACE_PORT, |kernel| kernel.port())],
        };
        Session::new(terms, peer.outlet.clone(), kernel, ports, on_udp)
    }

    fn all_peers(&self) -> Vec<Arc<Peer>> {
        self.peers.read().by_slot.values().cloned().collect()
    }

    async fn keep_time(self: Arc<Self>) {
        let mut ticks = tokio::time::interval(TICK);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        loop {
            ticks.tick().await;
            let now = Instant::now();
            self.identity.tick();
            for peer in self.all_peers() {
                peer.update(|link| link.tick(now));
                peer.session().iter().for_each(|session| session.tick(now));
                peer.resume();
            }
        }
    }

    async fn read_udp(self: Arc<Self>, socket: Arc<UdpSocket>) {
        loop {
            socket.readable().await;
            let drained = Inbox::with(&self, |inbox| {
                (0..RECEIVE_BURST).any(|_| {
                    !socket.try_receive(|path, datagram| inbox.receive(Path::Udp(path), path.remote.ip(), datagram))
                })
            });
            if !drained {
                tokio::task::yield_now().await;
            }
        }
    }
}

/// One batch of incoming datagrams. The stacks are flushed once, at its end.
pub struct Inbox<'a> {
    tunnel: &'a Tunnel,
    now: Instant,
    plaintext: &'a mut [u8],
    coalescer: Coalescer,
    peer: Option<Arc<Peer>>,
}

impl Inbox<'_> {
    pub fn with<T>(tunnel: &Tunnel, fill: impl FnOnce(&mut Inbox<'_>) -> T) -> T {
        thread_local!(static COALESCER: Cell<Coalescer> = Cell::default());
        with_scratch(|plaintext| {
            let mut inbox = Inbox { tunnel, now: Instant::now(), plaintext, coalescer: COALESCER.take(), peer: None };
            let result = fill(&mut inbox);
            inbox.turn_to(None);
            tunnel.kernel.iter().for_each(|kernel| kernel.flush(&mut inbox.coalescer));
            COALESCER.set(inbox.coalescer);
            result
        })
    }

    pub fn receive(&mut self, from: Path, source: IpAddr, datagram: &[u8]) {
        let tunnel = self.tunnel;
        match tunnel.identity.addressee(source, datagram) {
            Some(Addressee::Slot(slot)) if self.peer.as_ref().is_some_and(|peer| peer.slot == slot) => {}
            Some(Addressee::Slot(slot)) => {
                let peer = tunnel.peers.read().by_slot.get(&slot).cloned();
                self.turn_to(peer);
            }
            Some(Addressee::Key(key)) => {
                let peer = tunnel.peers.read().by_key.get(&key).cloned();
                // Over TLS the home knows that the refusal is really ours, so it is worth sending.
                // The home then gives up, so it must not hear this only because we are stopping.
                if let (None, Path::Tls(_), false) = (&peer, from, tunnel.is_closed.load(Relaxed)) {
                    tunnel.carriers.answer_stranger(from, &[]);
                }
                self.turn_to(peer);
            }
            Some(Addressee::Cookie(cookie)) => return tunnel.carriers.answer_stranger(from, &cookie),
            None => return,
        }
        if let Some(peer) = &self.peer
            && let Some(packet) = peer.open(self.now, from, datagram, self.plaintext)
            && let Some(session) = &*peer.session.load()
        {
            session.deliver(self.now, packet, &mut self.coalescer);
        }
    }

    pub fn last_peer(&self) -> Option<Arc<Peer>> {
        self.peer.clone()
    }

    fn turn_to(&mut self, peer: Option<Arc<Peer>>) {
        if let Some(session) = std::mem::replace(&mut self.peer, peer).and_then(|previous| previous.session()) {
            session.flush();
        }
    }
}
