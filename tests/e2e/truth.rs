//! The tunnel tells the truth about each stream, and carries nothing but Doorstep's own.

use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;

use socket2::{Domain, Protocol, Socket, Type};

use crate::need;
use crate::support::*;

fn on_stack(lab: Lab, stack: &str, home_config: &str) -> Site {
    let tunnel = format!("[tunnel]\nstack = '{stack}'\n");
    Site::new(lab, &tunnel, &(tunnel.clone() + home_config))
}

/// Reads to the end while it reports progress. A failed write may be the one call that hears of the reset.
fn hears_of_a_reset(mut stream: TcpStream) -> bool {
    let mut buffer = vec![0; 1 << 16];
    loop {
        match stream.read(&mut buffer).and_then(|length| if length == 0 { Ok(0) } else { stream.write(b".") }) {
            Ok(0) => return false,
            Ok(_) => {}
            Err(error) => return [ErrorKind::ConnectionReset, ErrorKind::BrokenPipe].contains(&error.kind()),
        }
    }
}

#[test]
fn a_transfer_that_is_reset_never_looks_whole() {
    for stack in ["kernel", "userspace"] {
        let lab = need!(Lab::internet());
        let (app, config) = (lab.home.listen(19000), port("20000", lab.home.at(19000), ""));
        let site = on_stack(lab, stack, &config);
        let cut_short = |round: usize| {
            let (visitor, served) = (site.lab.visitor.connect(site.lab.vps.at(20000)), app.accept().unwrap().0);
            served.set_read_timeout(Some(PATIENCE)).unwrap();
            served.set_nodelay(true).unwrap();
            let (mut sender, receiver) = if round.is_multiple_of(2) { (visitor, served) } else { (served, visitor) };
            let receiving = std::thread::spawn(|| hears_of_a_reset(receiver));
            sender.write_all(&Pattern::bytes(30_000 * (round + 1))).unwrap();
            reset(sender);
            receiving
        };
        let rounds: Vec<_> = (0..60).map(cut_short).collect();
        for (round, receiving) in rounds.into_iter().enumerate() {
            assert!(receiving.join().unwrap(), "round {round} on the {stack} stack");
        }
    }
}

#[test]
fn a_visitors_reset_stops_an_app_that_streams_and_never_reads() {
    for stack in ["kernel", "userspace"] {
        let lab = need!(Lab::internet());
        let (app, config) = (lab.home.listen(19000), port("20000", lab.home.at(19000), ""));
        let site = on_stack(lab, stack, &config);
        let (mut visitor, mut served) = (site.lab.visitor.connect(site.lab.vps.at(20000)), app.accept().unwrap().0);
        let streaming = std::thread::spawn(move || {
            while served.write_all(&[0; 10_000]).is_ok() {
                pause(0.01);
            }
        });
        // Every buffer on the way to the app is full, so the reset has data in front of it.
        visitor.set_write_timeout(Some(seconds(1.0))).unwrap();
        while visitor.write_all(&[0; 100_000]).is_ok() {}
        reset(visitor);
        within(seconds(10.0), "the app hears of it", || streaming.is_finished());
    }
}

#[test]
fn an_idle_stream_outlasts_a_long_outage_and_those_reset_during_it_are_freed() {
    let outage_on = |stack: &str| {
        let lab = need!(Lab::internet());
        let config = port("20000", lab.home.at(19000), "");
        let (app, mut site) = (App::on(lab.home.listen(19000)), on_stack(lab, stack, &config));
        let mut idle = site.lab.client().upgrade(SITE);
        let leavers = [(); 20].map(|()| site.lab.visitor.connect(site.lab.vps.at(20000)));
        eventually("all have reached the app", || app.open_connections() == 20);
        site.lab.share_the_machine();
        site.lab.router.stop_forwarding("");
        leavers.into_iter().for_each(reset);
        pause(75.0);
        site.lab.router.resume_forwarding();
        within(seconds(90.0), "the app is rid of them", || app.open_connections() == 0);
        Client::assert_echoes(&mut idle);
    };
    std::thread::scope(|scope| {
        scope.spawn(|| outage_on("kernel"));
        scope.spawn(|| outage_on("userspace"));
    });
}

#[test]
fn a_request_gives_up_on_a_home_that_has_vanished() {
    let mut site = Site::new(need!(Lab::internet()), "", "");
    let mut running = site.lab.client().send_get(SITE, "/held", &[]);
    eventually("the request runs", || site.app.count("/held") == 1);
    site.lab.share_the_machine();
    site.lab.router.stop_forwarding("");
    assert_eq!(Answer::read(&mut running).unwrap().header("doorstep-error"), Some("home-offline"));
}

#[test]
fn a_home_refuses_tunnel_addresses_that_belong_to_its_own_network() {
    let cases = [("192.168.1.0/24", "through eth0"), ("10.7.0.0/24", "10.7.0.0/16"), ("203.0.113.0/24", "private")];
    for (network, reason) in cases {
        let lab = need!(Lab::internet());
        lab.home.shell("ip route add 10.7.0.0/16 via 192.168.1.1");
        let routes_before = lab.home.shell("ip route show table all | grep -v ::");
        let site = Site::new(lab, &format!("[tunnel]\nnetwork = '{network}'"), "");
        site.lab.wait_until_served(SITE);
        assert_eq!(site.edge.path(), "tls kernel userspace");
        assert_has(&site.home.status()["notes"].to_string(), &[reason, "tunnel.network"]);
        assert_eq!(site.lab.home.shell("ip route show table all | grep -v ::"), routes_before);
    }
}

#[test]
fn another_programs_packets_never_enter_the_tunnel() {
    let lab = need!(Lab::internet());
    // The home cannot know of this host, since only its default route leads there.
    lab.router.shell("ip addr add 10.77.0.1/32 dev lo");
    let nas = Host { ip: [10, 77, 0, 1].into(), ..lab.router.clone() };
    let (_listener, mut open) = (nas.listen(445), lab.home.connect(nas.at(445)));
    let site = Site::new(lab, "[tunnel]\nnetwork = '10.77.0.0/24'", "");
    let lab = &site.lab;
    eventually("it is on the kernel stack", || site.edge.path() == "udp kernel kernel");
    // Nothing else of this size crosses an idle tunnel.
    let chain = "type filter hook forward priority 0; udp dport 51820 udp length 720-820 counter";
    lab.router.firewall(&format!("table ip count {{ chain passing {{ {chain}; }}; }}"));
    let taken = || lab.home.shell("awk '/doorstep0/ { print $10 }' /proc/net/dev").trim().parse::<u32>().unwrap();
    let before = taken();
    open.write_all(&[0; 700]).unwrap();
    // The same from the tunnel's own address: ports 40000 and 445, and an acknowledgement.
    let raw = lab.home.inside(|| Socket::new(Domain::IPV4, Type::RAW, Some(Protocol::TCP))).unwrap();
    let segment = [&b"\x9c\x40\x01\xbd\0\0\0\x01\0\0\0\x01\x50\x10\xff\xff"[..], &[0; 704]].concat();
    raw.send_to(&segment, &nas.at(0).into()).unwrap();
    for port in [53, 4747, 40000] {
        Host { ip: [0, 0, 0, 0].into(), ..lab.home.clone() }.udp(0).send_to(&[0; 700], nas.at(port)).unwrap();
    }
    eventually("the home has read them", || taken() >= before + 5 * 700);
    pause(1.0);
    assert_has(&lab.router.shell("nft list table ip count"), &["packets 0 "]);
}

#[test]
fn streams_that_have_ended_hold_no_port_on_the_vps() {
    let lab = need!(Lab::internet());
    let config = port("20000", lab.home.at(19000), "");
    let (_app, site) = (App::on(lab.home.listen(19000)), on_stack(lab, "kernel", &config));
    // With so few ports, 600 streams are what 30,000 would be with the usual range.
    site.lab.vps.shell("sysctl -qw net.ipv4.ip_local_port_range='40000 40199'");
    for _ in 0..600 {
        let stream = site.lab.visitor.connect(site.lab.vps.at(20000));
        assert_eq!(Answer::of_request(stream, SITE, "/", &[]).unwrap().status, 200);
    }
    let everywhere = Host { ip: [0, 0, 0, 0].into(), ..site.lab.vps.clone() };
    let _of_other_programs = [(); 150].map(|()| everywhere.listen(0));
}

#[test]
fn a_port_of_the_vps_is_used_again_after_a_reset_that_was_lost() {
    for stack in ["kernel", "userspace"] {
        let lab = need!(Lab::internet());
        let config = format!("[tunnel]\nstack = '{stack}'\n") + &port("20000", lab.home.at(19000), "");
        let (app, site) = (App::on(lab.home.listen(19000)), Site::new(lab, "", &config));
        let lab = &site.lab;
        // Linux takes the odd one whenever it is free.
        lab.vps.shell("sysctl -qw net.ipv4.ip_local_port_range='40000 40001'");
        let first = lab.visitor.connect(lab.vps.at(20000));
        assert_eq!(Answer::of_request(&first, SITE, "/", &[]).unwrap().status, 200);
        lab.router.stop_forwarding("");
        reset(first);
        eventually("the edge has let go", || site.edge.total("open_connections") == 0);
        pause(0.2);
        lab.router.resume_forwarding();
        let second = lab.visitor.connect(lab.vps.at(20000));
        assert_eq!(Answer::of_request(second, SITE, "/", &[]).unwrap().status, 200, "{stack}");
        assert_eq!(app.count("/"), 2);
    }
}

#[test]
fn silent_streams_and_flows_end_at_their_timeouts() {
    let lab = Lab::loopback();
    let (game, config) = (lab.home.udp(19000), port("20000/udp", lab.home.at(19000), ""));
    let site = Site::new(lab, "[limits]\nstream_timeout = '3s'\nudp_timeout = '3s'", &config);
    let mut stream = site.lab.client().upgrade(SITE);
    site.lab.visitor.udp(0).send_to(b"x", site.lab.vps.at(20000)).unwrap();
    game.recv(&mut [0]).unwrap();
    for _ in 0..8 {
        pause(0.5);
        Client::assert_echoes(&mut stream);
    }
    assert!(Client::is_closed(&mut stream));
    eventually("the flow ends", || site.edge.total("udp_flows") == 0);
}
