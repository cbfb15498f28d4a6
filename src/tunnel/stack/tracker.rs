//! Follows our own connections through the tunnel device, from their first packet to their last.
//!
//! Any program's packets can be routed to the device, and only these may pass. They outlive their
//! sockets, so this also knows whether a closed stream has been delivered.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::tunnel::fair_queue::Ports;
use crate::tunnel::packet::{ACK, FIN, RST, SYN, Tcp, distance};

/// A closed socket that still has bytes to deliver sends something at least every two minutes.
const SWEEP_EVERY: Duration = Duration::from_secs(130);

#[derive(Default)]
pub struct Tracker(Mutex<Table>);

#[derive(Default)]
struct Table {
    entries: HashMap<Ports, Entry>,
    last_id: u64,
    swept: Option<Instant>,
}

#[derive(Clone, Copy, PartialEq)]
enum Holder {
    /// The kernel has answered it, and we have not accepted it yet.
    Listener,
    Stream(u64),
    Nobody,
}

/// One direction of a connection.
#[derive(Clone, Copy, Default, PartialEq)]
enum Half {
    #[default]
    Open,
    /// A FIN has passed, and this number acknowledges it.
    Closing(u32),
    Closed,
}

struct Entry {
    holder: Holder,
    ours: Half,
    theirs: Half,
    is_answered: bool,
    is_reset: bool,
    is_recent: bool,
}

pub enum Verdict {
    Foreign,
    Pass,
    /// This packet ends its connection, and leaves it in TIME-WAIT.
    Last,
}

impl Entry {
    fn new(holder: Holder) -> Self {
        Self { holder, ours: Half::Open, theirs: Half::Open, is_answered: false, is_reset: false, is_recent: true }
    }

    fn is_over(&self) -> bool {
        self.is_reset || (self.ours == Half::Closed && self.theirs == Half::Closed)
    }
}

/// `sending` is the direction in which `tcp` travels.
fn follow(tcp: &Tcp, sending: &mut Half, receiving: &mut Half) {
    if tcp.has(FIN) && *sending == Half::Open {
        *sending = Half::Closing(tcp.end());
    }
    if matches!(*receiving, Half::Closing(end) if tcp.has(ACK) && distance(end, tcp.acknowledgement) >= 0) {
        *receiving = Half::Closed;
    }
}

impl Tracker {
    /// For a socket of ours that is about to connect.
    pub fn open(self: &Arc<Self>, ports: Ports) -> Tracked {
        self.0.lock().entries.remove(&ports);
        self.adopt(ports)
    }

    /// For a socket that we have accepted.
    pub fn adopt(self: &Arc<Self>, ports: Ports) -> Tracked {
        let mut table = self.0.lock();
        table.last_id += 1;
        let holder = Holder::Stream(table.last_id);
        table.entries.entry(ports).or_insert(Entry::new(holder)).holder = holder;
        Tracked { tracker: self.clone(), ports, holder }
    }

    pub fn leaving(&self, tcp: &Tcp, is_from_listener: bool) -> Verdict {
        let (ports, entries) = ((tcp.source_port, tcp.destination_port), &mut self.0.lock().entries);
        if is_from_listener && tcp.has(SYN) {
            entries.insert(ports, Entry::new(Holder::Listener));
        }
        let Some(entry) = entries.get_mut(&ports) else {
            return if is_from_listener { Verdict::Pass } else { Verdict::Foreign };
        };
        if tcp.opens_connection() && (entry.holder == Holder::Nobody || entry.is_over()) {
            return Verdict::Foreign;
        }
        let was_over = entry.is_over();
        follow(tcp, &mut entry.ours, &mut entry.theirs);
        let verdict = if entry.is_over() && !was_over { Verdict::Last } else { Verdict::Pass };
        entry.is_reset |= tcp.has(RST);
        entry.is_recent = true;
        if entry.is_over() && entry.holder == Holder::Nobody {
            entries.remove(&ports);
        }
        verdict
    }

    /// `false` if it belongs to no connection of ours.
    pub fn arriving(&self, tcp: &Tcp) -> bool {
        let (ports, entries) = ((tcp.destination_port, tcp.source_port), &mut self.0.lock().entries);
        let Some(entry) = entries.get_mut(&ports) else { return false };
        follow(tcp, &mut entry.theirs, &mut entry.ours);
        // The kernel may turn a reset down, and then more follows it.
        (entry.is_answered, entry.is_reset) = (true, tcp.has(RST));
        if entry.is_over() && entry.holder == Holder::Nobody {
            entries.remove(&ports);
        }
        true
    }

    pub fn is_delivering(&self) -> bool {
        self.0.lock().entries.values().any(|entry| entry.holder == Holder::Nobody && entry.ours != Half::Closed)
    }

    /// Forgets what the kernel has given up on in silence.
    pub fn tick(&self, now: Instant) {
        let mut table = self.0.lock();
        if now >= *table.swept.get_or_insert(now) + SWEEP_EVERY {
            table.swept = Some(now);
            let stays =
                |entry: &mut Entry| std::mem::take(&mut entry.is_recent) || matches!(entry.holder, Holder::Stream(_));
            table.entries.retain(|_, entry| stays(entry));
            table.entries.shrink_to_fit();
        }
    }
}

/// Held with a socket.
pub struct Tracked {
    tracker: Arc<Tracker>,
    pub ports: Ports,
    holder: Holder,
}

impl Drop for Tracked {
    fn drop(&mut self) {
        let entries = &mut self.tracker.0.lock().entries;
        // A connection that is over gives up its port, and a newer one may have it.
        let Some(entry) = entries.get_mut(&self.ports).filter(|entry| entry.holder == self.holder) else { return };
        (entry.holder, entry.is_recent) = (Holder::Nobody, true);
        if entry.is_over() || !entry.is_answered {
            entries.remove(&self.ports);
        }
    }
}
