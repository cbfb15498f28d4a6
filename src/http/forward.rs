//! Gets an admitted request to one of its site's targets, and to another only where that is safe.

use std::net::IpAddr;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};

use bytes::{Bytes, BytesMut};
use http::{StatusCode, Version, header};
use pingora_http::RequestHeader;

use super::app::Broken;
use super::exchange::{Exchange, Failed, Finished};
use super::pool::{AppConnection, Pool, Window};
use super::unread_body::{self, Afterwards};
use super::visitor::Visitor;
use super::{Backend, Connection, Site, costs, headers};
use crate::access::Pass;
use crate::base::memory::{Account, Charge, Need};
use crate::config::Limits;
use crate::net::dial::{Dial, DialError, Purpose, Reach};
use crate::net::page::Page;
use crate::net::{Addresses, BoxStream, Buffered};

/// Both sides after a 101, each with what it had sent early.
pub struct Joined {
    pub visitor: BoxStream,
    pub app: BoxStream,
    pub way: Arc<dyn Dial>,
}

pub enum Forwarded {
    Over,
    Upgraded(Joined),
    /// The route changed while the request waited, so it has to pass the rules again.
    RouteChanged,
}

const MAX_PRIVATE_POOLS: usize = 16;
/// A pool may hold several connections that died together.
const MAX_SENDS: usize = 3;

/// Connections to apps that only this visitor's connection may use.
#[derive(Default)]
pub struct PrivatePools(parking_lot::Mutex<Vec<PrivatePool>>);

/// The site, the number of its backend, and the visitor's address.
type PrivatePool = (Weak<Site>, usize, IpAddr, Arc<Pool>);

impl PrivatePools {
    fn get(&self, site: &Arc<Site>, backend: usize, visitor: IpAddr, create: bool) -> Option<Arc<Pool>> {
        let mut pools = self.0.lock();
        // Nothing sweeps the pools of a site that has been replaced.
        pools.retain(|(site, ..)| site.strong_count() > 0);
        let found = pools.iter().find(|(other, index, address, _)| {
            other.as_ptr() == Arc::as_ptr(site) && (*index, *address) == (backend, visitor)
        });
        found.map(|(.., pool)| pool.clone()).or_else(|| {
            let pool = create.then(|| site.backends[backend].private_pool())?;
            pools.insert(0, (Arc::downgrade(site), backend, visitor, pool.clone()));
            pools.truncate(MAX_PRIVATE_POOLS);
            Some(pool)
        })
    }
}

pub struct Forward<'a> {
    pub connection: &'a Connection,
    pub site: &'a Arc<Site>,
    pub pass: &'a Pass,
    pub limits: &'a Limits,
    pub addresses: Addresses,
    pub account: &'a Account,
    /// This is port 80 of a host whose TLS ends further on.
    pub is_for_port_80: bool,
    pub may_start_over: bool,
}

impl Forward<'_> {
    /// `make_head` is called again for each further try. An error is a page that is still to be sent.
    pub async fn run(
        &self,
        visitor: &mut Visitor,
        head: Box<RequestHeader>,
        make_head: &(dyn Fn(&Visitor) -> Option<Box<RequestHeader>> + Sync),
    ) -> Result<Forwarded, Page> {
        let purpose = self.purpose(visitor.head(), &head);
        let can_repeat = head.method.is_idempotent() && !visitor.has_unread_body();
        let mut transfer = self.take_transfer(visitor, &head)?;
        let (window, _window_memory) = self.take_window(purpose)?;
        let afterwards = match purpose {
            Purpose::Http2 => Afterwards::Share,
            _ => match unread_body::afterwards(visitor, &head).await {
                Ok(afterwards) => afterwards,
                Err(gone) => return give_up(visitor, gone.into()).map(|()| Forwarded::Over),
            },
        };
        // NTLM and Negotiate sign in a connection, so it must never serve another visitor.
        let signs_in_connection = headers::names_connection_sign_in(&head.headers, header::AUTHORIZATION);
        let is_private = self.site.route.proxy_protocol || self.is_for_port_80 || signs_in_connection;
        let mut attempts = self.site.attempts(self.limits.offline_wait);
        let (mut first_head, mut sends) = (Some(head), 0);
        loop {
            let index = attempts.next().await;
            if self.may_start_over && attempts.has_waited() && self.is_site_replaced() {
                return Ok(Forwarded::RouteChanged);
            }
            let index = index.map_err(unreachable_page)?;
            let backend = &self.site.backends[index];
            let afterwards = match afterwards {
                // Closing would undo the sign-in, and the servers that offer one drain a body.
                Afterwards::Close if backend.signs_in_connections.load(Relaxed) => Afterwards::KeepPrivate,
                other => other,
            };
            let visitor_address = self.addresses.visitor.ip();
            let needs_own_pool = is_private || afterwards == Afterwards::KeepPrivate;
            let own_pool = self.connection.private_pools.get(self.site, index, visitor_address, needs_own_pool);
            let shared_pool = (!is_private).then_some(&backend.pool);
            // Whatever has been private stays so. An HTTP/2 connection has nothing left over from a body.
            let pool = match (own_pool.as_deref(), shared_pool) {
                (Some(own), _) if is_private || purpose != Purpose::Http2 => own,
                _ => &backend.pool,
            };
            let take = |pool: &Pool| pool.take(purpose, window, can_repeat);
            let pooled = take(pool).or_else(|| take(shared_pool?)).filter(|_| sends + 1 < MAX_SENDS);
            let was_pooled = pooled.is_some();
            let mut connection = match pooled {
                Some(connection) => connection,
                None => match Box::pin(self.connect(backend, pool, purpose, window)).await {
                    Ok(connection) => connection,
                    Err(error) => {
                        attempts.failed(index, error).await;
                        continue;
                    }
                },
            };
            let mut head = first_head.take().or_else(|| make_head(visitor)).ok_or_else(broken_page)?;
            if purpose == Purpose::Http2 && headers::has_token(&visitor.head().headers, header::TE, "trailers") {
                head.insert_header(header::TE, "trailers").map_err(|_| broken_page())?;
            }
            if afterwards == Afterwards::Close {
                head.insert_header("Connection", "close").map_err(|_| broken_page())?;
            }
            sends += 1;
            let may_repeat = can_repeat && sends < MAX_SENDS;
            let can_go_elsewhere = || may_repeat && attempts.has_another();
            let mut exchange = Exchange {
                visitor,
                route: &self.site.route,
                pass: self.pass,
                limits: self.limits,
                backend,
                stopping: &self.connection.stopping,
                transfer: &mut transfer,
                can_go_elsewhere: &can_go_elsewhere,
            };
            let (cut_off, reset) = (connection.cut_off(), connection.reset_when_dropped());
            let outcome = match &cut_off {
                Some(cut_off) => cut_off
                    .run_until_cancelled(exchange.run(&mut connection, head))
                    .await
                    .unwrap_or(Err(Failed::HomeSilent)),
                None => exchange.run(&mut connection, head).await,
            };
            if matches!(outcome, Ok(_) | Err(Failed::VisitorGone)) {
                reset.cancel();
            }
            match outcome {
                Ok(Finished::Done { is_reusable }) => {
                    if is_reusable && afterwards != Afterwards::Close && backend.dial.reach() != Reach::Leaving {
                        pool.put(connection);
                    }
                    return Ok(Forwarded::Over);
                }
                Ok(Finished::Upgraded { from_visitor, from_app }) => {
                    let joined = join(visitor, from_visitor, connection, from_app, backend);
                    return Ok(joined.map_or(Forwarded::Over, Forwarded::Upgraded));
                }
                Err(Failed::AppBroke(_)) if visitor.status.is_none() && may_repeat && was_pooled => {}
                Err(Failed::HomeSilent) if visitor.status.is_none() && may_repeat => {}
                Err(failure) => return give_up(visitor, failure).map(|()| Forwarded::Over),
            }
        }
    }

    async fn connect(
        &self,
        backend: &Backend,
        pool: &Pool,
        purpose: Purpose,
        window: Window,
    ) -> Result<AppConnection, DialError> {
        pool.adopt(backend.connect(purpose, self.addresses).await?, purpose, window).await
    }

    /// A request that changes something is never refused after the app has run it, so it pays for
    /// a large answer in advance.
    fn take_transfer(&self, visitor: &Visitor, head: &RequestHeader) -> Result<Charge, Page> {
        if head.method.is_safe() && !visitor.has_unread_body() {
            return Ok(self.account.open());
        }
        self.account.take(costs::TRANSFER, Need::Start).ok_or_else(costs::refusal)
    }

    fn take_window(&self, purpose: Purpose) -> Result<(Window, Option<Charge>), Page> {
        if purpose != Purpose::Http2 {
            return Ok((Window::Narrow, None));
        }
        let take = |window, need| Some((window, Some(self.account.take(window as usize, need)?)));
        take(Window::Wide, Need::Speed).or_else(|| take(Window::Narrow, Need::Start)).ok_or_else(costs::refusal)
    }

    fn is_site_replaced(&self) -> bool {
        let settings = self.connection.proxy.settings.load();
        settings.sites.get(&self.site.route.id()).is_none_or(|current| !Arc::ptr_eq(current, self.site))
    }

    /// gRPC needs HTTP/2 all the way, so it gets that without a setting. An upgrade needs HTTP/1.
    fn purpose(&self, sent: &RequestHeader, head: &RequestHeader) -> Purpose {
        let subtype =
            sent.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.as_bytes().strip_prefix(b"application/grpc"));
        let is_grpc = sent.version == Version::HTTP_2 && subtype.is_some_and(|rest| !rest.starts_with(b"-"));
        if self.is_for_port_80 {
            Purpose::PlainHttp
        } else if (self.site.route.h2c || is_grpc) && !head.headers.contains_key(header::UPGRADE) {
            Purpose::Http2
        } else {
            Purpose::Http1
        }
    }
}

fn join(
    visitor: &Visitor,
    from_visitor: Bytes,
    connection: AppConnection,
    from_app: Bytes,
    backend: &Backend,
) -> Option<Joined> {
    let AppConnection::Http1 { wire } = connection else { return None };
    let side = |wire, early: Bytes| Box::new(Buffered::with_unread(wire, BytesMut::from(early))) as BoxStream;
    Some(Joined { visitor: side(visitor.wire()?, from_visitor), app: side(wire, from_app), way: backend.dial.clone() })
}

fn give_up(visitor: &mut Visitor, failure: Failed) -> Result<(), Page> {
    let page = match &failure {
        _ if visitor.status.is_some() => None,
        Failed::VisitorGone | Failed::Endless => None,
        Failed::NoMemory => Some(costs::refusal()),
        Failed::TooManyInterim => {
            Some(Page::error(StatusCode::BAD_GATEWAY, "app-broke", "the app sent too many interim answers"))
        }
        Failed::VisitorTooSlow => {
            Some(Page::error(StatusCode::REQUEST_TIMEOUT, "visitor-timeout", "the rest of the request did not arrive"))
        }
        Failed::BodyTooLarge => Some(too_large_page()),
        Failed::AppBroke(_) => Some(broken_page()),
        Failed::AppTooSlow => Some(unreachable_page(DialError::TimedOut)),
        Failed::HomeSilent => Some(unreachable_page(DialError::Offline)),
    };
    match (page, failure) {
        (Some(page), _) => return Err(page),
        (None, Failed::AppBroke(Broken(reason))) => visitor.break_off(reason, false),
        (None, Failed::VisitorGone)
            if visitor.status.is_none() && visitor.has_unread_body() && visitor.wire().is_some() =>
        {
            return Err(Page::error(
                StatusCode::BAD_REQUEST,
                "bad-request",
                "the request's body is cut short or badly framed",
            ));
        }
        (None, _) => visitor.break_off(None, true),
    }
    Ok(())
}

pub fn too_large_page() -> Page {
    Page::error(StatusCode::PAYLOAD_TOO_LARGE, "too-large", "the request's body is larger than this site allows")
}

fn broken_page() -> Page {
    Page::error(StatusCode::BAD_GATEWAY, "app-broke", "the app closed the connection, or did not answer in HTTP")
}

fn unreachable_page(error: DialError) -> Page {
    match error {
        DialError::Offline => {
            Page::error(StatusCode::SERVICE_UNAVAILABLE, "home-offline", "the home that serves this site is offline")
                .retry_after(5)
        }
        DialError::Stopped => Page::error(StatusCode::SERVICE_UNAVAILABLE, "app-stopped", error).retry_after(5),
        DialError::Busy => Page::busy(&error.to_string()),
        DialError::TimedOut => Page::error(StatusCode::GATEWAY_TIMEOUT, "app-timeout", error),
        _ => Page::error(StatusCode::BAD_GATEWAY, "app-unreachable", error),
    }
}
