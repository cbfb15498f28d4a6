//! Decides what becomes of a request: a page of ours, or which app gets it.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use http::{StatusCode, header};
use pingora_http::RequestHeader;

use super::admission::{Admission, Facts};
use super::asked::{Asked, authority_of, bad_request, unknown_path};
use super::forward::{Forward, Forwarded, Joined, too_large_page};
use super::headers::{self, Guards, Origin};
use super::visitor::Visitor;
use super::{Changes, Connection, Entry, Settings, Site, costs, loops};
use crate::access::{Logins, Pass, Ticket};
use crate::base::memory::{Charge, Need};
use crate::config::{Role, TlsMode};
use crate::net::Addresses;
use crate::net::page::Page;
use crate::routing::{Hostname, Paths};

/// What nginx logs for a visitor that left before the answer.
const VISITOR_LEFT: u16 = 499;
const MAX_STARTS: u8 = 3;

/// A request that the app has answered with 101, and what it stays open on.
pub struct Upgrade {
    pub joined: Joined,
    pub facts: Facts,
    pub admission: Admission,
    pub memory: Charge,
}

enum Handled {
    Over,
    Upgraded(Box<Upgrade>),
    RouteChanged,
}

pub async fn handle(connection: &Connection, visitor: &mut Visitor) -> Option<Box<Upgrade>> {
    let began = Instant::now();
    for start in 1..=MAX_STARTS {
        match handle_once(connection, visitor, began, start < MAX_STARTS).await {
            Handled::Over => break,
            Handled::Upgraded(upgrade) => return Some(upgrade),
            Handled::RouteChanged => {}
        }
    }
    None
}

async fn handle_once(connection: &Connection, visitor: &mut Visitor, began: Instant, may_start_over: bool) -> Handled {
    let proxy = &connection.proxy;
    let changes = proxy.changes();
    let settings = proxy.settings.load_full();
    let sender = connection.addresses.visitor.ip();
    let origin = Origin::of(&visitor.head().headers, sender, connection.secured.is_some(), &settings.trusted_proxies);
    let memory =
        if origin.visitor == sender { connection.account.open() } else { settings.account_of(origin.visitor).open() };
    let mut handling =
        Handling { connection, settings: &settings, origin, site: None, pass: Pass::default(), running: None, memory };
    if connection.stopping.is_cancelled() {
        visitor.close_after_response();
    }
    let outcome = match handling.serve(visitor, changes, may_start_over).await {
        Ok(Handled::RouteChanged) => return Handled::RouteChanged,
        Ok(outcome) => outcome,
        Err(page) => {
            // An auth server's page may be large.
            handling.memory.record(handling.memory.bytes() + page.0.body().len());
            let sent = tokio::time::timeout(settings.limits.visitor_timeout, visitor.send_page(page)).await;
            if !matches!(sent, Ok(Ok(()))) {
                visitor.break_off(None, true);
            }
            Handled::Over
        }
    };
    let status = visitor.status.map_or(VISITOR_LEFT, |status| status.as_u16());
    handling.site.map_or(&proxy.unrouted, |site| &site.counters).count(status);
    if let Some(log) = &proxy.access_log {
        let head = visitor.head();
        let value = |name| head.headers.get(name).map(http::HeaderValue::as_bytes).unwrap_or_default();
        // The query of a login step is a credential.
        let target = if Logins::is_own_path(head.raw_path()) { head.uri.path().as_bytes() } else { head.raw_path() };
        log.write(&Entry {
            visitor: handling.origin.visitor,
            user: handling.pass.user().map(http::HeaderValue::as_bytes).unwrap_or_default(),
            request: &[head.method.as_str().as_bytes(), target, format!("{:?}", head.version).as_bytes()].join(&b' '),
            status,
            bytes: visitor.body_sent,
            referer: value(header::REFERER),
            agent: value(header::USER_AGENT),
            host: authority_of(head).unwrap_or_default().as_bytes(),
            took: began.elapsed(),
        });
    }
    outcome
}

struct Handling<'a> {
    connection: &'a Connection,
    settings: &'a Settings,
    origin: Origin,
    site: Option<&'a Arc<Site>>,
    pass: Pass,
    /// Kept until a refusal has been sent too.
    running: Option<Ticket>,
    memory: Charge,
}

struct Routed<'a> {
    site: &'a Arc<Site>,
    /// The other sites whose rules apply.
    others: Vec<&'a Arc<Site>>,
    /// TLS for this host ends further on, and so does its port 80.
    is_for_port_80: bool,
}

impl<'a> Handling<'a> {
    async fn serve(&mut self, visitor: &mut Visitor, changes: Changes, may_start_over: bool) -> Result<Handled, Page> {
        let (connection, settings) = (self.connection, self.settings);
        let asked = Asked::read(visitor.head())?;
        if let Some(answer) = connection.proxy.challenges.http_answer(&asked.host, &asked.target) {
            return Err(Page::text(StatusCode::OK, answer));
        }
        self.take_a_place(visitor.head())?;
        let (mode, paths) = self.find_host(&asked.host)?;
        if self.is_login_step(&asked, mode, paths) {
            return Err(Box::pin(self.serve_login_step(asked, paths, visitor.head())).await);
        }
        let Routed { site, others, is_for_port_80 } = self.route(&asked, mode, paths)?;
        let mark = loops::mark(&connection.proxy, site, &asked, &visitor.head().headers)?;
        let (origin, has_body, guards) = (&self.origin, visitor.has_unread_body(), Guards::of(paths));
        let base_head = |visitor: &Visitor, asked: &Asked| {
            let mut head = headers::for_app(visitor.head(), &asked.target, &asked.authority, origin, has_body, guards)?;
            head.append_header(loops::HEADER, &mark).map(|_| head)
        };
        let mut head = base_head(visitor, &asked).map_err(|_| cannot_pass_on())?;
        let facts = self.facts(asked, &head);
        facts.judge(connection, settings, site, &others, &mut self.pass).await?;
        if site.backends.is_empty() {
            return Err(unknown_path());
        }
        if site.route.max_body.zip(headers::content_length(&head.headers)).is_some_and(|(max, length)| length > max) {
            return Err(too_large_page());
        }
        let mut admission = Admission::new(site, std::mem::take(&mut self.pass.proven), changes);
        let pass = &self.pass;
        let finish = |head: &mut RequestHeader| headers::apply_route(head, &site.route, pass, is_for_port_80);
        finish(&mut head).map_err(|_| cannot_pass_on())?;
        let make_head = |visitor: &Visitor| {
            base_head(visitor, &facts.asked).and_then(|mut head| finish(&mut head).map(|()| head)).ok()
        };
        let (limits, addresses, account) = (&settings.limits, self.addresses(), self.memory.account());
        let forward = Forward { connection, site, pass, limits, addresses, account, is_for_port_80, may_start_over };
        let forwarded = tokio::select! {
            // In this order, since a busy transfer uses up the task's turn.
            biased;
            refusal = admission.withdrawn(connection, &facts) => Err(refusal),
            forwarded = forward.run(visitor, head, &make_head) => forwarded,
        };
        match forwarded {
            Ok(Forwarded::Over) => Ok(Handled::Over),
            Ok(Forwarded::RouteChanged) => Ok(Handled::RouteChanged),
            Ok(Forwarded::Upgraded(joined)) => {
                let mut memory = account.open();
                memory.record(costs::CONNECTION + costs::of_head(&facts.headers));
                Ok(Handled::Upgraded(Box::new(Upgrade { joined, facts, admission, memory })))
            }
            Err(page) if visitor.status.is_none() => Err(page),
            Err(_) => {
                visitor.break_off(None, true);
                Ok(Handled::Over)
            }
        }
    }

    fn take_a_place(&mut self, head: &RequestHeader) -> Result<(), Page> {
        let (counted, limits) = (self.settings.counted_as(self.origin.visitor), &self.settings.limits);
        let ticket = self.connection.proxy.requests.take(counted, limits.requests, limits.connections_per_address);
        self.running = Some(ticket.ok_or_else(|| Page::busy("too many requests are running"))?);
        let cost = costs::REQUEST + costs::of_head(&head.headers) + 4 * head.raw_path().len();
        if self.memory.resize(cost, Need::Start) { Ok(()) } else { Err(costs::refusal()) }
    }

    fn addresses(&self) -> Addresses {
        let sender = self.connection.addresses.visitor;
        let port = if self.origin.visitor == sender.ip() { sender.port() } else { 0 };
        Addresses { visitor: SocketAddr::new(self.origin.visitor, port), ..self.connection.addresses }
    }

    fn facts(&self, asked: Asked, head: &RequestHeader) -> Facts {
        let Origin { visitor, is_secure, .. } = self.origin;
        Facts { asked, method: head.method.clone(), headers: head.headers.clone(), visitor, is_secure }
    }

    fn ends_here(&self, mode: TlsMode) -> bool {
        matches!((self.connection.proxy.role, mode), (Role::Edge, TlsMode::Edge) | (Role::Home, TlsMode::Home))
    }

    fn find_host(&self, host: &Hostname) -> Result<(TlsMode, &'a Paths<Arc<Site>>), Page> {
        let (role, secured) = (self.connection.proxy.role, self.connection.secured.as_ref());
        let misdirected =
            || Page::error(StatusCode::MISDIRECTED_REQUEST, "misdirected", "this host needs a connection of its own");
        // Only the edge knows who serves another host, even one under this home's wildcard.
        if role == Role::Home && secured.is_some_and(|secured| secured.host != *host) {
            return Err(misdirected());
        }
        let unknown =
            || Page::error(StatusCode::NOT_FOUND, "unknown-host", format_args!("no site is set up for {host}"));
        let (mode, paths) = self.settings.sites.of_handshake(Some(host)).ok_or_else(unknown)?;
        if secured.is_some() && !self.ends_here(mode) {
            return Err(misdirected());
        }
        Ok((mode, paths))
    }

    fn route(&mut self, asked: &Asked, mode: TlsMode, paths: &'a Paths<Arc<Site>>) -> Result<Routed<'a>, Page> {
        let ends_here = self.ends_here(mode);
        let found = paths.find(&asked.target, |site| site.route.strip_path);
        self.site = found.as_ref().map(|(site, _)| *site);
        let serves_port_80 =
            self.site.is_some_and(|site| site.route.plain_http || (mode == TlsMode::Home && !ends_here));
        if !(serves_port_80 || (ends_here && self.origin.is_secure)) {
            let port =
                if self.settings.https_port == 443 { String::new() } else { format!(":{}", self.settings.https_port) };
            let target = if asked.target.starts_with(b"/") { asked.target.as_slice() } else { b"/" };
            return Err(Page::redirect(
                StatusCode::PERMANENT_REDIRECT,
                &[format!("https://{}{port}", asked.host).as_bytes(), target].concat(),
            ));
        }
        found.map(|(site, others)| Routed { site, others, is_for_port_80: !ends_here }).ok_or_else(unknown_path)
    }

    fn is_callback_host(&self, host: &Hostname) -> bool {
        self.settings.logins.callback_hosts().any(|callback| callback == host)
    }

    fn is_login_step(&self, asked: &Asked, mode: TlsMode, paths: &Paths<Arc<Site>>) -> bool {
        Logins::is_own_path(&asked.target)
            && self.ends_here(mode)
            && self.origin.is_secure
            && (self.is_callback_host(&asked.host) || paths.values().any(|site| site.has_login()))
    }

    async fn serve_login_step(&mut self, asked: Asked, paths: &'a Paths<Arc<Site>>, head: &RequestHeader) -> Page {
        self.site = paths.values().next_back();
        if let Err(refusal) = self.may_log_in(&asked.host, paths) {
            return refusal;
        }
        let facts = self.facts(asked, head);
        let step = self.settings.logins.serve(&facts.for_rules(self.connection)).await;
        if step.has_ended_session {
            self.connection.proxy.judge_again();
        }
        step.page
    }

    /// The address must be welcome on some route that these steps could be for.
    fn may_log_in(&self, host: &Hostname, paths: &Paths<Arc<Site>>) -> Result<(), Page> {
        let sites: Vec<&Arc<Site>> =
            if self.is_callback_host(host) { self.settings.sites.all().collect() } else { paths.values().collect() };
        let mut verdict = Ok(());
        for site in sites.into_iter().filter(|site| site.has_login()) {
            verdict = site.gate.addresses.admits(self.origin.visitor);
            if verdict.is_ok() {
                break;
            }
        }
        verdict
    }
}

fn cannot_pass_on() -> Page {
    bad_request("a header or the path cannot be passed on")
}
