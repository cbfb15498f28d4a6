//! Notices a request that has come back to the route that sent it on (RFC 8586).

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;

use http::{HeaderMap, StatusCode};

use super::asked::Asked;
use super::{Proxy, Site, headers};
use crate::net::page::Page;

pub const HEADER: &str = "CDN-Loop";
/// An app that asks for another path each time never repeats a mark.
const MAX_HOPS: usize = 10;

/// What to add to the header. The same route may be passed twice for different targets, as by an
/// app that fetches from its own public name and passes the visitor's headers along.
pub fn mark(proxy: &Proxy, site: &Site, asked: &Asked, sent: &HeaderMap) -> Result<String, Page> {
    static KEY: LazyLock<RandomState> = LazyLock::new(RandomState::new);
    let mark = format!("doorstep-{:016x}", KEY.hash_one((proxy.role, &asked.host, &asked.target)));
    let ours = || headers::tokens(sent, HEADER).filter(|hop| hop.starts_with(b"doorstep-"));
    if ours().count() < MAX_HOPS && ours().all(|hop| hop != mark.as_bytes()) {
        return Ok(mark);
    }
    let cause = format!("the route {} leads back to itself, in a loop", site.route.id());
    proxy.warnings.warn_once(format!("{cause} (help: name the app itself in `to` and `forward_auth`, not this edge)"));
    Err(Page::error(StatusCode::LOOP_DETECTED, "loop", cause))
}
