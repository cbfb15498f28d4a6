//! Everything that reads a stream or a text from outside.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use doorstep::config::{Config, Key, Token};
use doorstep::ingress::client_hello::ClientHello;
use doorstep::net::proxy_header::{self, ProxyVersion};
use doorstep::net::{Addresses, tls};
use doorstep::routing::{HostPattern, Hostname, PathPrefix, RequestPath};
use doorstep::tunnel::carrier::tls::Deframer;
use doorstep::tunnel::control::Message;
use proptest::collection::vec;
use proptest::prelude::*;

use crate::{damaged, seeded};

const HOST: &str = "([a-z0-9]{1,20}\\.){1,4}[a-z]{2,6}";

fn hello_for(host: &str) -> Vec<u8> {
    let config = Arc::new(tls::accepting(|_| true).unwrap());
    let mut bytes = Vec::new();
    rustls::ClientConnection::new(config, host.to_owned().try_into().unwrap()).unwrap().write_tls(&mut bytes).unwrap();
    bytes
}

fn addresses() -> impl Strategy<Value = Addresses> {
    let ips = prop_oneof![
        any::<[[u8; 4]; 2]>().prop_map(|ips| ips.map(IpAddr::from)),
        any::<[[u16; 8]; 2]>().prop_map(|ips| ips.map(IpAddr::from))
    ];
    (ips, any::<[u16; 2]>()).prop_map(|(ips, ports)| Addresses {
        visitor: SocketAddr::new(ips[0], ports[0]),
        local: SocketAddr::new(ips[1], ports[1]),
    })
}

fn proxy_header() -> impl Strategy<Value = (Addresses, Vec<u8>)> {
    (addresses(), prop_oneof![Just(ProxyVersion::V1), Just(ProxyVersion::V2)])
        .prop_map(|(addresses, version)| (addresses, proxy_header::encode(version, addresses).unwrap()))
}

fn announcement() -> Message {
    let route = serde_json::json!({ "host": "app.example.com", "path": "/api", "tls": "edge" });
    Message::Announce { serial: 7, routes: vec![route], ports: vec![serde_json::json!({ "listen": "22/tcp" })] }
}

fn token() -> Token {
    Token {
        node_key: Key([1; 32]),
        edge_key: Key([2; 32]),
        carrier_pin: [3; 32],
        https_port: 443,
        wireguard_port: 51820,
        address: "vps.example.com".into(),
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn a_hello_is_read_however_it_is_cut_into_records(host in HOST, record in 20_usize..2000, cut: prop::sample::Index) {
        let split = |piece: &[u8]| [&[22, 3, 1][..], &(piece.len() as u16).to_be_bytes(), piece].concat();
        let bytes: Vec<u8> = hello_for(&host)[5..].chunks(record).flat_map(split).collect();
        prop_assert_eq!(ClientHello::parse(&bytes).unwrap().unwrap().host.unwrap().to_string(), host);
        prop_assert!(ClientHello::parse(&bytes[..cut.index(bytes.len())]).unwrap().is_none());
    }

    #[test]
    fn a_damaged_hello_never_yields_an_invalid_host(bytes in damaged(hello_for("app.example.com"))) {
        if let Ok(Some(ClientHello { host: Some(host), .. })) = ClientHello::parse(&bytes) {
            prop_assert_eq!(Hostname::from_wire(host.as_str().as_bytes()), Some(host));
        }
    }

    #[test]
    fn a_proxy_header_is_read_to_its_end_and_no_further((addresses, header) in proxy_header(), rest: Vec<u8>, cut: prop::sample::Index) {
        let (read, length) = proxy_header::parse(&[&header[..], &rest].concat()).unwrap().unwrap();
        prop_assert_eq!((read.addresses, length), (Some(addresses), header.len()));
        prop_assert!(proxy_header::parse(&header[..cut.index(header.len())]).unwrap().is_none());
    }

    #[test]
    fn a_damaged_proxy_header_takes_no_more_than_there_is(bytes in proxy_header().prop_flat_map(|(_, header)| damaged(header))) {
        prop_assert!(proxy_header::parse(&bytes).ok().flatten().is_none_or(|(_, length)| length <= bytes.len()));
    }

    #[test]
    fn carrier_frames_survive_any_reads(frames in vec(vec(any::<u8>(), 0..300), 0..12), read in 1_usize..700) {
        let bytes: Vec<u8> = frames.iter().flat_map(|frame| [&(frame.len() as u16).to_be_bytes()[..], frame].concat()).collect();
        let (mut deframer, mut delivered) = (Deframer::default(), Vec::new());
        bytes.chunks(read).for_each(|piece| deframer.push(piece, |frame| delivered.push(frame.to_vec())).unwrap());
        prop_assert_eq!(delivered, frames);
    }

    #[test]
    fn noise_on_the_carrier_delivers_no_more_than_came(bytes in vec(prop_oneof![Just(0), any::<u8>()], 0..2000), read in 1_usize..700) {
        let (mut deframer, mut delivered) = (Deframer::default(), 0);
        bytes.chunks(read).try_for_each(|piece| deframer.push(piece, |frame| delivered += frame.len() + 2)).ok();
        prop_assert!(delivered <= bytes.len());
    }

    #[test]
    fn a_control_message_that_is_accepted_reads_back_the_same(bytes in damaged(announcement().encode().unwrap())) {
        if let Ok(Some((message, length))) = Message::decode(&bytes) {
            prop_assert!(length <= bytes.len());
            prop_assert_eq!(Message::decode(&message.encode().unwrap()).unwrap().unwrap().0, message);
        }
    }

    #[test]
    fn a_damaged_token_is_refused_or_unchanged(bytes in damaged(token().reveal().into_bytes())) {
        match Token::all_in(&String::from_utf8_lossy(&bytes)) {
            Ok(tokens) => prop_assert!(tokens.iter().all(|read| *read == token())),
            Err(error) => prop_assert!(error.help.is_some() && !error.message.contains(&token().reveal()[12..40])),
        }
    }

    #[test]
    fn a_token_survives_being_pasted(quote in "[\"']?", space in "[ \r\n]{0,3}", cut in 12_usize..100) {
        let text = token().reveal();
        let pasted = format!("{space}{quote}{}\n{}{quote}{space}", &text[..cut], &text[cut..]);
        prop_assert!(Token::all_in(&pasted).unwrap() == [token()]);
    }

    #[test]
    fn a_host_reads_back_as_it_prints(text in "(\\*\\.|https://)?[a-zA-Z0-9üßİ.:/_*%\\- ]{0,30}|\\PC{0,20}") {
        if let Ok(pattern) = text.parse::<HostPattern>() {
            prop_assert_eq!(pattern.to_string().parse::<HostPattern>().unwrap(), pattern);
        }
    }

    #[test]
    fn a_path_that_any_app_could_read_as_guarded_meets_the_guard(
        detour in vec(prop::sample::select(&["/.", "/", "/x/..", "/%2e", "/x/%2E%2e", "/x/..;y", "/x\\..", "/;x%2fy", "/.;x\\y"]), 0..4),
        name in "(a|A|%61)(d|D|%44)min",
        rest in "(/|/x|;y|\\?z|%2fx)?",
    ) {
        let path = RequestPath::new(format!("{}/{name}{rest}", detour.concat()).as_bytes());
        prop_assert!(path.may_be_under(&"/admin".parse().unwrap()));
    }

    #[test]
    fn the_three_readings_of_a_path_agree(target in damaged(b"/api/v1/../%2e%2E/x;y?q=/api".to_vec())) {
        let (path, prefix): (_, PathPrefix) = (RequestPath::new(&target), "/api".parse().unwrap());
        prop_assert!(path.is_surely_under(&prefix) <= path.is_under(&prefix) && path.is_under(&prefix) <= path.may_be_under(&prefix));
        prop_assert!(!path.is_under(&prefix) || prefix.strip_from(&target).starts_with(b"/"));
    }

    #[test]
    fn a_damaged_config_is_read_or_refused_with_its_line(bytes in damaged(without_comments(include_str!("../../conf/home.toml")))) {
        if let Err(error) = Config::parse(&String::from_utf8_lossy(&bytes), "home.toml".as_ref(), None) {
            prop_assert!(error.message.starts_with("home.toml:") && error.help.is_some(), "{}", error);
        }
    }
}

fn without_comments(text: &str) -> Vec<u8> {
    text.lines().filter(|line| !line.starts_with('#')).collect::<Vec<_>>().join("\n").into_bytes()
}

#[test]
fn a_newer_peers_message_and_fields_are_ignored() {
    let decode = |json: &str| {
        Message::decode(&[&(json.len() as u32).to_be_bytes(), json.as_bytes()].concat()).unwrap().unwrap().0
    };
    assert_eq!(decode(r#"{"type":"weather","rain":true}"#), Message::Unknown);
    assert_eq!(decode(r#"{"type":"leaving","until":5}"#), Message::Leaving);
}

/// Tokens that people hold must keep working.
#[test]
fn a_version_one_token_is_read() {
    let written = concat!(
        "doorstep1_AQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQEBAQECAgICAgICAgICAgICAgICAgICAgICAgICAgIC",
        "AgICAgMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAwMDAbvKbHZwcy5leGFtcGxlLmNvbQ2EuBc"
    );
    assert!(Token::all_in(written).unwrap() == [token()]);
}

#[test]
fn a_control_message_over_a_megabyte_is_refused_by_its_length() {
    let decode = |length: u32| Message::decode(&length.to_be_bytes());
    assert!(decode(1 << 20).unwrap().is_none() && decode((1 << 20) + 1).is_err());
}
