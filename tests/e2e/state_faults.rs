//! No fault in the state folder is silent, and none loses what could be kept.

use crate::need;
use crate::support::programs::require;
use crate::support::stand_ins::StandInCa;
use crate::support::*;

#[test]
fn what_root_stores_belongs_to_the_folders_owner_and_what_cannot_be_stored_is_a_problem() {
    let lab = need!(Lab::internet());
    let (ca, app) = (StandInCa::start(&lab, 14000), App::start(&lab.vps));
    let config = |host: &str| format!("{}[certificates]\nissuer = '{}'", route(host, app.address, ""), ca.url());
    let mut service = Node::edge(&lab, &lab.vps, "edge", &config(SITE)).unprivileged();
    let mut root = Node::edge(&lab, &lab.vps, "edge", &config(SITE)).started();
    lab.wait_until_served(SITE);
    root.invite("nas", &[]);
    root.stop();
    assert_eq!(lab.vps.shell("find edge-state ! -type s ! -user 65534"), "");
    service.start();
    lab.wait_until_served(SITE);
    assert_eq!((ca.state.lock().orders.len(), service.problems().as_str()), (1, "[]"));

    // As an earlier release left it.
    lab.vps.shell("chown 0 edge-state/certificates/acme-*; chmod 755 edge-state/certificates/acme-*");
    service.reconfigure(&config("new.example.com"));
    service.wait_for_problem("cannot write");
    assert_has(&service.problems(), &["new.example.com", "chown -R 65534"]);
}

#[test]
fn a_missing_identity_beside_invites_is_refused_or_put_back() {
    let mut site = Site::on_loopback("");
    let (identity, file) = (site.lab.read("edge-state/edge.json"), site.edge.state.join("edge.json"));
    std::fs::remove_file(&file).unwrap();
    eventually("the running edge puts it back", || site.lab.read("edge-state/edge.json") == identity);
    site.edge.stop();
    std::fs::remove_file(&file).unwrap();
    for command in [&["edge"][..], &["invite", "laptop"]] {
        assert_has(&site.edge.run(command).failure(), &["edge.json", "restore it from a backup"]);
        assert!(!file.exists());
    }
}

#[test]
fn a_home_runs_on_a_read_only_state_folder_and_says_so() {
    let mut site = Site::new(need!(Lab::internet()), "", "tls = 'home'");
    let certificate = site.lab.client().served_certificate(SITE).unwrap();
    site.home.stop();
    let script = "mount --bind -o ro nas-state nas-state; exec \"$@\"";
    site.home.wrapper = ["unshare", "--mount", "sh", "-ec", script, "-"].map(str::to_owned).into();
    site.home.start();
    site.lab.wait_until_served(SITE);
    assert_eq!(site.lab.client().served_certificate(SITE).unwrap(), certificate);
    assert_has(&site.home.problems(), &["nothing can be stored", "so that it can be written"]);
}

#[test]
fn an_empty_format_is_called_damaged_and_only_a_higher_one_newer() {
    let lab = Lab::loopback();
    let edge = Node::edge(&lab, &lab.vps, "edge", "");
    for (content, says, never) in
        [("", "is damaged", "upgrade"), ("\0\0", "is damaged", "upgrade"), ("2\n", "upgrade", "damaged")]
    {
        lab.write("edge-state/format", content);
        let said = edge.run(&["edge"]).failure();
        assert_has(&said, &[says]);
        assert_lacks(&said, &[never]);
    }
}

#[test]
fn invites_that_are_garbled_or_lost_while_running_are_kept_and_reported() {
    let site = Site::on_loopback("");
    let invites = site.lab.read("edge-state/nodes.json");
    for damage in ["truncate -s 9", "truncate -s 0"] {
        site.lab.vps.shell(&format!("{damage} edge-state/nodes.json"));
        site.edge.wait_for_problem("nodes.json");
        assert_eq!(site.lab.get(SITE, "/").status, 200);
        site.lab.write("edge-state/nodes.json", &invites);
        eventually("the problem is gone", || site.edge.problems() == "[]");
    }
    site.lab.vps.shell("rm edge-state/nodes.json");
    eventually("the running edge puts it back", || site.lab.read("edge-state/nodes.json") == invites);
    site.edge.invite("laptop", &[]);
    assert_eq!(site.lab.get(SITE, "/").status, 200);
}

#[test]
fn a_damaged_file_that_kept_someone_out_stops_the_start() {
    let mut site = Site::on_loopback("");
    site.edge.invite("rival", &["--host", SITE]);
    site.edge.stop();
    site.lab.write("edge-state/claims.json", "junk");
    assert_has(&site.edge.run(&["edge"]).failure(), &["claims.json is damaged", "both nas and rival"]);

    site.home.stop();
    site.lab.write("nas-state/containers.json", "junk");
    let home = site.home.with_variable("DOCKER_HOST", "unix:///nonexistent");
    assert_has(&home.run(&["home", "--docker"]).failure(), &["containers.json is damaged", "releases the routes"]);
}

#[test]
fn drafts_are_cleaned_up_and_a_damaged_file_is_a_problem_until_it_is_deleted() {
    let lab = Lab::loopback();
    let mut edge = lab.start_edge("");
    edge.kill();
    for name in [".draft-01", "certificates/local/.draft-02", "claims.json"] {
        lab.write(&format!("edge-state/{name}"), "{ half");
    }
    for _ in 0..2 {
        edge.start();
        assert_has(&edge.problems(), &["claims.json.damaged"]);
        edge.kill();
    }
    edge.start();
    assert_eq!(lab.vps.shell("find edge-state -name '.draft-*'; rm edge-state/claims.json.damaged"), "");
    assert_eq!(edge.problems(), "[]");
}

#[test]
fn a_first_invite_writes_no_draft_while_a_starting_edge_cleans_up() {
    let lab = Lab::loopback();
    let edge = Node::edge(&lab, &lab.vps, "edge", "");
    let cleaning = std::fs::File::open(lab.write("edge-state/change.lock", "")).unwrap();
    cleaning.lock().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| edge.invite("nas", &[]));
        pause(2.0);
        let files = lab.vps.shell("ls -A edge-state");
        cleaning.unlock().unwrap();
        assert_eq!(files, "change.lock\n");
    });
}

#[test]
fn a_local_certificate_from_the_future_is_issued_again() {
    need!(require(&["faketime"]));
    let lab = Lab::loopback();
    let (app, clock) = (App::start(&lab.vps), lab.write("clock", "+0d"));
    let edge = Node::edge(&lab, &lab.vps, "edge", &route(SITE, app.address, ""))
        .with_fake_clock()
        .with_variable("FAKETIME_TIMESTAMP_FILE", clock.to_str().unwrap())
        .with_variable("FAKETIME_CACHE_DURATION", "1")
        .started();
    lab.wait_until_served(SITE);
    let at_first = edge.certificate(SITE)["not_after"].clone();
    lab.write("clock", "+100d");
    eventually("it is renewed", || {
        edge.run(&["reload"]).success();
        edge.certificate(SITE)["not_after"] != at_first
    });
    assert!(!lab.is_served(SITE));
    lab.write("clock", "+0d");
    within(seconds(90.0), "it is valid again", || lab.is_served(SITE));
}

#[test]
fn a_homes_keys_are_private_too() {
    let site = Site::on_loopback("tls = 'home'");
    site.lab.wait_until_served(SITE);
    let private = site.lab.home.shell("find nas-state -type f -perm 600");
    assert_has(&private, &["app.example.com.pem", "_authority.pem"]);
    assert_eq!(
        site.lab.home.shell("find nas-state -type f ! -perm 600 | sort"),
        "nas-state/ca.pem\nnas-state/format\n"
    );
}
