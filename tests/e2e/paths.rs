//! No spelling of a path gets a guarded file. The judge is nginx, which serves the files.

use rand::rngs::StdRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::need;
use crate::support::programs::{nginx, require};
use crate::support::*;

const NOBODY: &str = "allow = ['203.0.113.1']";
const NAMES: [&str; 8] = ["app", "app", "admin", "admin", "open", "inner", "x", "secret"];
const DETOURS: [&str; 12] = ["..", "..", "..", ".", "", "%2e%2e", ".%2e", "%2E", "..;", "%252e%252e", ";x", "%20"];
const PARTINGS: [&str; 12] = ["/", "/", "/", "/", "/", "/", "//", "///", "%2f", "%2F", "\\", "%5c"];
const ENDINGS: [&str; 8] = ["", "", "", "", "?a=/app", "?/../../app", "#/../../app", "/."];

/// One way to lay rules over an app, and the files of the app that those rules guard.
struct Layout {
    host: &'static str,
    /// The path of each route, and its other keys.
    routes: &'static [(&'static str, &'static [&'static str])],
    guarded: &'static [&'static str],
    /// Where the open route shows the app's root.
    root: &'static str,
}

const STRIP: &str = "strip_path = true";
const LAYOUTS: [Layout; 4] = [
    Layout {
        host: "stripped.example.com",
        routes: &[("/app", &[STRIP]), ("/app/admin", &[STRIP, NOBODY])],
        guarded: &["admin", "admin/open", "admin/open/inner"],
        root: "/app",
    },
    Layout {
        host: "nested.example.com",
        routes: &[("/", &[]), ("/admin", &[NOBODY]), ("/admin/open", &[]), ("/admin/open/inner", &[NOBODY])],
        guarded: &["admin", "admin/open/inner"],
        root: "",
    },
    Layout {
        host: "deep.example.com",
        routes: &[("/x/app", &[STRIP]), ("/x/app/admin/open", &[NOBODY])],
        guarded: &["admin/open", "admin/open/inner"],
        root: "/x/app",
    },
    Layout {
        host: "closed.example.com",
        routes: &[("/", &[NOBODY]), ("/app", &[])],
        guarded: &["", "admin", "admin/open", "admin/open/inner"],
        root: "/app",
    },
];

/// Pure noise would almost never name a file.
fn target(random: &mut StdRng, layout: &Layout) -> String {
    if random.random() { with_detours(random, layout) } else { with_a_decoy(random, layout) }
}

/// It walks into a guarded folder, and out again in a way that readers disagree on, before it names the open route.
fn with_a_decoy(random: &mut StdRng, layout: &Layout) -> String {
    let mut some = |choices: &[&str], most: usize| -> String {
        (0..random.random_range(0..=most)).map(|_| *choices.choose(random).unwrap()).collect()
    };
    let (before, empty) = (some(&["/x", "/app"], 2), some(&["/"], 3));
    let (out, back) =
        (some(&["/..", "/..", "/..", "/%2e%2e"], 3), some(&["..%2f", "..%2f", "../", "%2e%2e/", "..;/"], 2));
    let guarded = layout.guarded.choose(random).unwrap();
    let again = if random.random_bool(0.3) { format!("{guarded}/") } else { String::new() };
    format!("{before}/{guarded}{empty}{out}{}/{back}{again}secret", layout.root)
}

fn with_detours(random: &mut StdRng, layout: &Layout) -> String {
    let way = format!("{}/{}/secret", layout.root, layout.guarded.choose(random).unwrap());
    let mut segments: Vec<&str> = way.split('/').filter(|segment| !segment.is_empty()).collect();
    for _ in 0..random.random_range(1..4) {
        let at = random.random_range(0..segments.len());
        let (name, detour) = (*NAMES.choose(random).unwrap(), *DETOURS.choose(random).unwrap());
        match random.random_range(0..6) {
            0 => segments.insert(at, detour),
            1 => segments.insert(at, name),
            2 => segments[at] = detour,
            3 => drop(segments.splice(at..at, [name, "", "..", detour])),
            _ => drop(segments.splice(at..at, [name, detour])),
        }
    }
    let mut target = String::new();
    for segment in segments {
        target += if target.is_empty() { "/" } else { PARTINGS.choose(random).unwrap() };
        match segment.bytes().next().filter(|first| first.is_ascii_alphabetic() && random.random_bool(0.1)) {
            Some(first) => target += &format!("%{first:02x}{}", &segment[1..]),
            None => target += segment,
        }
    }
    target + ENDINGS.choose(random).unwrap()
}

/// `PATH_CASES` tries more.
#[test]
fn no_generated_target_gets_a_guarded_file_from_nginx() {
    need!(require(&["nginx"]));
    let cases = std::env::var("PATH_CASES").map_or(3000, |count| count.parse().unwrap());
    let lab = Lab::loopback();
    for folder in ["", "app", "admin", "admin/open", "admin/open/inner"] {
        lab.write(&format!("www/{folder}/secret"), format!("file in /{folder}"));
    }
    let server = format!("server {{ listen {}; root www; keepalive_requests 1000000; }}", lab.home.at(19000));
    let _nginx = nginx(&lab, &lab.home, 19000, &format!("http {{ TEMP log_not_found off; {server} }}"));
    let mut config = String::new();
    for layout in &LAYOUTS {
        for (path, keys) in layout.routes {
            config += &route(layout.host, lab.home.at(19000), &format!("path = '{path}'\n{}", keys.join("\n")));
        }
    }
    let edge = lab.start_edge("");
    let _home = lab.start_home(&edge, "nas", &config);
    let visitor = lab.client();
    for (seed, layout) in (0..).zip(&LAYOUTS) {
        let (mut random, mut kept, mut counts) = (StdRng::seed_from_u64(seed), None, [0; 2]);
        let known = ["/x/admin///../../app/..%2fsecret".to_owned()];
        for target in (0..cases).map(|_| target(&mut random, layout)).chain(known) {
            let mut stream = kept.take().unwrap_or_else(|| visitor.connect(layout.host).unwrap());
            let answer = Client::get_on(&mut stream, layout.host, &target, &[]).unwrap();
            let folder = answer.body.strip_prefix("file in /");
            assert!(!folder.is_some_and(|folder| layout.guarded.contains(&folder)), "{}{target}", layout.host);
            counts[0] += usize::from(answer.status == 403);
            counts[1] += usize::from(answer.header("server").is_some_and(|server| server.starts_with("nginx")));
            kept = (answer.header("connection") != Some("close")).then_some(stream);
        }
        println!("paths: {}: {} refused, {} judged by nginx", layout.host, counts[0], counts[1]);
        assert!(counts.iter().all(|count| *count > cases / 100), "too few cases of one kind: {counts:?}");
    }
}
