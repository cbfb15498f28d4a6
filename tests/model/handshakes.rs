//! How often WireGuard handshakes are sent, and answered.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::{Duration, Instant};

use doorstep::config::{CarrierChoice, Key};
use doorstep::net::udp::UdpPath;
use doorstep::tunnel::StackKind;
use doorstep::tunnel::link::{Ends, Link, Local, Output, Path, PeerKind, TICK};
use doorstep::tunnel::wireguard::{Addressee, Cipher, Identity};

const KEYS: [Key; 2] = [Key([1; 32]), Key([2; 32])];

/// The seconds, counted from `from`, at which it sends something within the next hour.
fn sendings(link: &mut Link, from: Instant) -> Vec<u64> {
    let (mut elapsed, mut times) = (Duration::ZERO, Vec::new());
    while elapsed < Duration::from_secs(3600) {
        link.tick(from + elapsed);
        let sent = link.take_outputs().into_iter().filter(|output| matches!(output, Output::Send(..)));
        times.extend(sent.map(|_| elapsed.as_secs()));
        elapsed += TICK;
    }
    times
}

#[test]
fn a_plain_peer_that_has_vanished_is_asked_for_as_wireguard_does() {
    let now = Instant::now();
    let ends = Ends { local: Ipv4Addr::new(10, 0, 0, 1), remote: Ipv4Addr::new(10, 0, 0, 2) };
    let local = Local { stack: StackKind::Kernel, port: 7000, carrier: CarrierChoice::Auto, max_mtu: None };
    let cipher = Cipher::new(&Identity::new(KEYS[0]), KEYS[1].public(), 1);
    let mut link = Link::new(now, cipher, PeerKind::Plain(ends), local);
    let remote = SocketAddr::from(([192, 0, 2, 1], 51820));
    link.set_udp_paths(now, vec![Path::Udp(UdpPath { remote, local: None })]);
    let every_five_seconds_for_ninety: Vec<u64> = (0..90).step_by(5).collect();
    assert_eq!(sendings(&mut link, now), every_five_seconds_for_ninety);
    let visit = now + Duration::from_secs(3600);
    link.call(visit);
    assert_eq!(sendings(&mut link, visit), every_five_seconds_for_ninety);
}

#[test]
fn past_five_hundred_handshakes_a_sender_gets_a_cookie() {
    let edge = Identity::new(KEYS[0]);
    let initiation = Cipher::new(&Identity::new(KEYS[1]), KEYS[0].public(), 1).initiate().unwrap();
    let is_cookie = |_: &u32| matches!(edge.addressee([192, 0, 2, 1].into(), &initiation), Some(Addressee::Cookie(_)));
    assert_eq!((0..600).find(is_cookie), Some(500));
}
