//! A checked route: the part that faces visitors, and the app behind it.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

use serde::{Deserialize, Serialize};

use super::values::{first_set, is_default};
use super::{AccessRules, HeaderName, Target, WebUrl};
use crate::base::{Result, words};
use crate::fail;
use crate::net::HostPort;
use crate::net::proxy_header::ProxyVersion;
use crate::routing::{HostPattern, NodeName, PathPrefix};

pub const MAX_TARGETS: usize = 32;

words! {
    #[derive(Default)]
    TlsMode { #[default] Edge = "edge", Home = "home", Passthrough = "passthrough" }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Route {
    pub public: PublicRoute,
    pub app: App,
    /// Where it was written, for messages.
    pub origin: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct RouteId {
    pub host: HostPattern,
    pub path: PathPrefix,
}

/// What a home announces. It names no address and no file. Keys at their default are left out, so
/// that an older edge refuses only the routes that really use a newer key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PublicRoute {
    pub host: HostPattern,
    #[serde(default, skip_serializing_if = "is_default")]
    pub path: PathPrefix,
    pub tls: TlsMode,
    /// How many targets there are; the edge asks for one by its number.
    pub targets: usize,
    /// Changes with the app's settings, so that pooled connections to the old app are dropped.
    pub revision: u32,
    #[serde(default, skip_serializing_if = "is_default")]
    pub strip_path: bool,
    /// Port 80 is served rather than redirected.
    #[serde(default, skip_serializing_if = "is_default")]
    pub plain_http: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub h2c: bool,
    /// Over HTTP/2 an app may refuse a request whose scheme is not its own.
    #[serde(default, skip_serializing_if = "is_default")]
    pub https: bool,
    /// The app reads a PROXY header, so a connection to it belongs to one visitor.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proxy_protocol: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub max_body: Option<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub request_headers: HeaderEdits,
    #[serde(default, skip_serializing_if = "is_default")]
    pub response_headers: HeaderEdits,
    #[serde(default, skip_serializing_if = "is_default")]
    pub access: AccessRules,
    /// A digest of the rules of all the host's paths. Homes that share a host are compared by it, and
    /// a home refuses a stream that the edge has let in under other rules.
    #[serde(default, skip_serializing_if = "is_default")]
    pub rules_digest: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct HeaderEdits {
    pub set: BTreeMap<HeaderName, String>,
    pub remove: Vec<HeaderName>,
}

/// Known only to the end that dials the app.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct App {
    pub targets: Vec<Target>,
    pub to_http: Option<HostPort>,
    pub node: Option<NodeName>,
    pub proxy_protocol: Option<ProxyVersion>,
    pub proxy_protocol_http: bool,
    pub insecure: bool,
    /// PEM text.
    pub ca: Option<String>,
    pub server_name: Option<String>,
    pub health_check: Option<String>,
    pub forward_auth: Option<WebUrl>,
}

impl App {
    pub fn revision(&self) -> u32 {
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish() as u32
    }
}

/// Finds the route that a new one conflicts with, without looking at them all.
#[derive(Default)]
pub struct RouteIndex {
    origins: HashMap<RouteId, String>,
    /// The first route of each host, and its mode.
    hosts: HashMap<HostPattern, (RouteId, TlsMode)>,
}

impl RouteIndex {
    pub fn of<'a>(routes: impl IntoIterator<Item = &'a Route>) -> Self {
        let mut index = Self::default();
        routes.into_iter().for_each(|route| index.insert(route));
        index
    }

    pub fn contains(&self, id: &RouteId) -> bool {
        self.origins.contains_key(id)
    }

    pub fn tls_of(&self, host: &HostPattern) -> Option<TlsMode> {
        self.hosts.get(host).map(|(_, tls)| *tls)
    }

    /// Refuses `route` if it cannot stand beside the others.
    pub fn check(&self, route: &Route) -> Result<()> {
        let (id, tls) = (route.public.id(), route.public.tls);
        if let Some(origin) = self.origins.get(&id) {
            fail!(
                "route {id} conflicts with the same route at {origin}";
                "remove one; to balance several targets, list them in one `to`"
            );
        }
        match self.hosts.get(&id.host) {
            Some((other, theirs)) if *theirs != tls => fail!(
                "route {id} has tls = \"{tls}\", but route {other} at {} has tls = \"{theirs}\"", self.origins[other];
                "TLS ends before the path is known, so give all routes of one host the same mode"
            ),
            _ => Ok(()),
        }
    }

    pub fn insert(&mut self, route: &Route) {
        let id = route.public.id();
        self.hosts.entry(id.host.clone()).or_insert_with(|| (id.clone(), route.public.tls));
        self.origins.insert(id, route.origin.clone());
    }
}

impl PublicRoute {
    pub fn new(host: HostPattern, tls: TlsMode) -> Self {
        Self {
            host,
            path: PathPrefix::default(),
            tls,
            targets: 1,
            revision: 0,
            strip_path: false,
            plain_http: false,
            h2c: false,
            https: false,
            proxy_protocol: false,
            max_body: None,
            request_headers: HeaderEdits::default(),
            response_headers: HeaderEdits::default(),
            access: AccessRules::default(),
            rules_digest: None,
        }
    }

    pub fn id(&self) -> RouteId {
        RouteId { host: self.host.clone(), path: self.path.clone() }
    }

    /// Whether visitors could not tell which of the two they had reached.
    pub fn agrees_with(&self, other: &Self) -> bool {
        *self == Self { targets: self.targets, revision: self.revision, https: self.https, ..other.clone() }
    }

    /// Runs on a config and again on an announcement, since the edge does not trust a home.
    pub fn check(&self) -> Result<()> {
        let access = &self.access;
        if self.host == HostPattern::Any && self.tls != TlsMode::Passthrough {
            fail!("host \"*\" needs tls = \"passthrough\", because no certificate covers every name"; "name the hosts, or pass TLS through");
        }
        if !(1..=MAX_TARGETS).contains(&self.targets) {
            fail!("a route needs between 1 and {MAX_TARGETS} targets"; "write the app's address, like to = \"localhost:8080\"");
        }
        if let (TlsMode::Passthrough, Some(key)) = (self.tls, self.plaintext_key()) {
            fail!("`{key}` cannot apply with tls = \"passthrough\", where Doorstep sees only ciphertext"; "remove it and set it up in the app, or use tls = \"edge\" or \"home\"");
        }
        if let (None, Some(key)) = (
            access.proof_key(),
            first_set([
                ("skip_auth_from", !access.skip_auth_from.is_empty()),
                ("allow_preflight", access.allow_preflight),
            ]),
        ) {
            fail!("`{key}` is an exception to a rule that this route does not have"; "add basic_auth, login, forward_auth or client_ca; to limit addresses, use `allow`");
        }
        if let (true, Some(key)) =
            (self.plain_http, first_set([("login", access.login.is_some()), ("client_ca", access.client_ca.is_some())]))
        {
            fail!("`{key}` needs TLS, so it cannot stand with plain_http"; "remove plain_http");
        }
        if let Some(pem) = &access.client_ca {
            crate::net::tls::roots_in(pem).map_err(|error| error.within("client_ca"))?;
        }
        let mut values = self.request_headers.set.iter().chain(&self.response_headers.set);
        if let Some((name, _)) = values.find(|(_, value)| http::HeaderValue::from_bytes(value.as_bytes()).is_err()) {
            fail!("the value for the header {name} has a line break or a control character"; "write it on one line");
        }
        Ok(())
    }

    fn plaintext_key(&self) -> Option<&'static str> {
        self.access.proof_key().or(first_set([
            ("path", !self.path.is_root()),
            ("strip_path", self.strip_path),
            ("max_body", self.max_body.is_some()),
            ("request_headers", !is_default(&self.request_headers)),
            ("response_headers", !is_default(&self.response_headers)),
        ]))
    }
}

impl fmt::Display for RouteId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.path.is_root() { write!(f, "\"{}\"", self.host) } else { write!(f, "\"{}{}\"", self.host, self.path) }
    }
}
