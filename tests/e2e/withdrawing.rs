//! Taking access away cuts what is open, and disturbs nobody who would still pass.

use std::io::{Read, Write};
use std::net::TcpStream;

use http::Request;

use crate::access::basic;
use crate::need;
use crate::support::pki::Authority;
use crate::support::programs::{app_certificate, haproxy, require};
use crate::support::sign_in::{Browser, LOGIN, Provider};
use crate::support::*;

const OWN_TLS: &str = "own.example.com";
const AT_BOTH_ENDS: [&str; 2] = ["tls = 'edge'", "tls = 'home'"];

/// Whether or not anything moves on it. A stalled download must also have ended at the app.
#[track_caller]
fn assert_cut_soon(streams: &mut [Tls]) {
    let began = std::time::Instant::now();
    for stream in streams {
        stream.get_ref().sock.set_read_timeout(Some(seconds(3.0))).unwrap();
        assert!(Client::is_closed(&mut stream.take(50 << 20)), "it is still open");
        assert!(!stream.read(&mut [0]).is_ok_and(|length| length > 0), "it goes on");
    }
    assert!(began.elapsed() < seconds(3.0), "cut only after {:?}", began.elapsed());
}

fn download(client: &Client, host: &str, headers: &[&str]) -> Tls {
    let mut stream = client.send_get(host, "/bytes/99999999999", headers);
    assert_eq!(Answer::read_head(&mut stream).unwrap().status, 200);
    stream
}

fn echoing_port(from: &Host, lab: &Lab) -> TcpStream {
    let mut stream = from.connect(lab.vps.at(20000));
    stream.write_all(b"GET /upgrade HTTP/1.1\r\n\r\n").unwrap();
    Client::expect(
        &mut stream,
        "HTTP/1.1 101 Switching Protocols\r\nConnection: Upgrade\r\nUpgrade: echo\r\n\r\nwelcome",
    );
    stream
}

#[test]
fn denying_an_address_or_deleting_a_route_cuts_every_kind_of_connection() {
    need!(require(&["haproxy"]));
    for tls in AT_BOTH_ENDS {
        let site = Site::new(Lab::loopback_alone(), "", "");
        let (lab, to, own) = (&site.lab, site.app.address, site.lab.home.at(19443));
        app_certificate(lab, &[OWN_TLS]);
        let _tls =
            haproxy(lab, &lab.home, 19443, &format!("listen own\n bind {own} ssl crt app.pem\n server app {to}"));
        let config = |rule: &str| {
            let passthrough = route(OWN_TLS, own, &format!("tls = 'passthrough'\n{rule}"));
            route(SITE, to, &format!("{tls}\n{rule}")) + &passthrough + &port("20000", to, rule)
        };
        site.home.reconfigure(&config(""));
        lab.wait_until_served(SITE);
        let open_all = |from: &Host| {
            let client = lab.client().from(from);
            let mut events = client.send_get(SITE, "/stream/chunked", &[]);
            Answer::read_head(&mut events).unwrap();
            let streams = [client.upgrade(SITE), client.upgrade(OWN_TLS), download(&client, SITE, &[]), events];
            (streams, echoing_port(from, lab))
        };
        let (mut denied, mut denied_port) = open_all(&lab.visitor);
        let (mut others, mut other_port) = open_all(&lab.visitor.alias(9));
        let http2 = lab.client().http2(SITE);
        let request = Request::get(format!("https://{SITE}/stream/length")).body(()).unwrap();
        let running = http2.run(async { http2.sender.clone().ready().await?.send_request(request, true) }).unwrap();
        eventually("it runs", || (http2.run(tokio::task::yield_now()), site.app.count("/stream/length") == 1).1);

        site.home.reconfigure(&config(&format!("deny = '{}'", lab.visitor.ip)));
        assert_cut_soon(&mut denied);
        within(seconds(3.0), "the port is cut", || Client::is_closed(&mut denied_port));
        assert!(!http2.run(Http2::collect(running.0)).is_ok_and(|answer| answer.status == 200));
        others[..2].iter_mut().for_each(Client::assert_echoes);
        assert_eq!(Pattern::verify((&mut others[2]).take(20 << 20)), 20 << 20);
        other_port.write_all(b"still here").unwrap();
        Client::expect(&mut other_port, "still here");

        site.home.reconfigure("");
        assert_cut_soon(&mut others);
        within(seconds(3.0), "the port is cut", || Client::is_closed(&mut other_port));
        site.app.release();
        eventually("the app is rid of them", || site.app.open_connections() == 0);
    }
}

#[test]
fn a_new_rule_for_a_longer_path_cuts_what_is_open_under_it() {
    let site = Site::on_loopback("");
    let (to, client) = (site.app.address, site.lab.client());
    let (mut outside, under) = (client.upgrade(SITE), download(&client, SITE, &[]));
    site.home.reconfigure(&(route(SITE, to, "") + &route(SITE, to, "path = '/bytes'\nallow = '203.0.113.1'")));
    assert_cut_soon(&mut [under]);
    Client::assert_echoes(&mut outside);
}

#[test]
fn removing_a_user_or_changing_a_password_cuts_that_user_alone() {
    for tls in AT_BOTH_ENDS {
        let line = |user: &str, password: &str| format!("{user}:{}\n", bcrypt::hash(password, 4).unwrap());
        let (lab, [alice, bob, carol]) = (Lab::loopback(), ["alice", "bob", "carol"].map(|user| line(user, "secret")));
        lab.write("users", format!("{alice}{bob}{carol}"));
        let site = Site::new(lab, "", &format!("{tls}\nbasic_auth_file = 'users'"));
        let open = |user: &str| site.lab.client().upgrade_with(SITE, &[&basic(&format!("{user}:secret"))]);
        let [mut alices, bobs, carols] = ["alice", "bob", "carol"].map(open);
        site.lab.write("users", alice + &line("carol", "another"));
        site.home.run(&["reload"]).success();
        assert_cut_soon(&mut [bobs, carols]);
        Client::assert_echoes(&mut alices);
        assert_eq!(site.lab.client().get(SITE, "/", &[&basic("carol:secret")]).unwrap().status, 401);

        site.lab.write("users", "# Nobody is left.\n");
        site.home.run(&["reload"]).success();
        assert_cut_soon(&mut [alices]);
        for credentials in ["alice:secret", "(nobody):", ":"] {
            assert_eq!(site.lab.client().get(SITE, "/", &[&basic(credentials)]).unwrap().status, 401);
        }
    }
}

#[test]
fn replacing_the_ca_withdraws_its_certificates() {
    for tls in AT_BOTH_ENDS {
        let (lab, [old, new]) = (Lab::loopback(), [Authority::new(), Authority::new()]);
        lab.write("ca.pem", old.root() + &new.root());
        let site = Site::new(lab, "", &format!("{tls}\nclient_ca = 'ca.pem'"));
        let [lost, kept] = [&old, &new].map(|ca| site.lab.client().with_identity(&ca.issue(&["phone"]).combined()));
        let (lost_stream, mut kept_stream) = (lost.upgrade(SITE), kept.upgrade(SITE));
        site.lab.write("ca.pem", new.root());
        site.home.run(&["reload"]).success();
        assert_cut_soon(&mut [lost_stream]);
        Client::assert_echoes(&mut kept_stream);
        assert_eq!(lost.get(SITE, "/", &[]).unwrap().status, 403);
    }
}

fn signed_in_websocket(browser: &mut Browser<'_>) -> Tls {
    assert_eq!(browser.visit("https://app.example.com/").status, 200);
    browser.lab.client().upgrade_with(SITE, &[&browser.cookie_header(SITE)])
}

#[test]
fn a_logout_cuts_that_sessions_websocket_and_so_does_leaving_the_list() {
    let lab = Lab::loopback();
    let provider = Provider::start(&lab);
    let site = Site::new(lab, &provider.config(), LOGIN);
    let [mut laptop, mut phone] = [(); 2].map(|()| Browser::new(&site.lab));
    let [on_laptop, mut on_phone] = [&mut laptop, &mut phone].map(signed_in_websocket);
    laptop.visit("https://app.example.com/.doorstep/logout");
    assert_cut_soon(&mut [on_laptop]);
    Client::assert_echoes(&mut on_phone);
    site.home.reconfigure(&route(SITE, site.app.address, &LOGIN.replace("Alice", "bob")));
    assert_cut_soon(&mut [on_phone]);
}

#[test]
fn the_end_of_a_session_cuts_its_websocket() {
    let lab = Lab::loopback();
    let provider = Provider::start(&lab);
    let site = Site::new(lab, &(provider.config() + "session = '8s'"), LOGIN);
    let mut browser = Browser::new(&site.lab);
    let mut stream = signed_in_websocket(&mut browser);
    Client::assert_echoes(&mut stream);
    pause(8.0);
    assert_cut_soon(&mut [stream]);
    assert_eq!(browser.fetch("https://app.example.com/").status, 302);
}

#[test]
fn a_udp_flow_ends_in_both_directions_when_its_address_is_denied() {
    let site = Site::on_loopback("");
    let (lab, game) = (&site.lab, site.lab.home.udp(19000));
    site.home.reconfigure(&port("20000/udp", lab.home.at(19000), ""));
    let [denied, other] = [lab.visitor.udp(0), lab.visitor.alias(9).udp(0)];
    let join = |player: &std::net::UdpSocket| {
        player.send_to(b"join", lab.vps.at(20000)).unwrap();
        game.recv_from(&mut [0; 9]).unwrap().1
    };
    let seen = [&denied, &other].map(join);
    site.home.reconfigure(&port("20000/udp", lab.home.at(19000), &format!("deny = '{}'", lab.visitor.ip)));
    within(seconds(3.0), "one flow is left", || site.edge.total("udp_flows") == 1);
    denied.send_to(b"again", lab.vps.at(20000)).unwrap();
    assert_eq!(join(&other), seen[1]);
    for player in seen {
        game.send_to(b"news", player).unwrap();
    }
    assert_eq!(other.recv(&mut [0; 9]).unwrap(), 4);
    denied.set_nonblocking(true).unwrap();
    assert!(denied.recv(&mut [0; 9]).is_err());
}

#[test]
fn a_pipe_is_cut_when_it_is_no_longer_offered_to_that_node() {
    let lab = Lab::loopback();
    let app = App::start(&lab.home);
    let edge = lab.start_edge(&format!("[[pipe]]\nname = 'db'\nfrom = 'nas'\nlisten = '{}'", lab.vps.at(20000)));
    let offer = |node: &str| format!("[[pipe]]\nname = 'db'\nto = '{}'\nnodes = '{node}'", app.address);
    let home = lab.start_home(&edge, "nas", &offer("edge"));
    let mut stream = echoing_port(&lab.vps, &lab);
    home.reconfigure(&offer("laptop"));
    within(seconds(3.0), "the pipe is cut", || Client::is_closed(&mut stream));
}
