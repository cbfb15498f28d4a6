//! An OpenID Connect provider, and a browser that signs in with it.

use std::collections::HashMap;
use std::sync::Arc;

use aws_lc_rs::digest::{SHA256, digest};
use aws_lc_rs::rsa::{KeyPair, KeySize, PublicKeyComponents};
use aws_lc_rs::signature::{KeyPair as _, RSA_PKCS1_SHA256};
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use parking_lot::Mutex;
use serde_json::{Value, json};
use url::Url;

use super::stand_ins::{Server, json_reply};
use super::{Answer, Client, Lab, assert_has};

pub const LOGIN: &str = "login = { provider = 'test', allow = ['Alice@example.com', '*@example.org', 'group:family'] }";

pub fn provider_config(issuer: &str) -> String {
    format!(
        "[oidc.test]\nissuer = '{issuer}'\nclient_id = 'doorstep'\nclient_secret = 'a long enough secret'\ncallback_host = 'login.example.com'\n"
    )
}

/// A provider that signs in at once, and puts into the ID token whatever the test wants.
pub struct Provider {
    pub changes: Arc<Mutex<Value>>,
    pub server: Server,
}

impl Provider {
    pub fn start(lab: &Lab) -> Self {
        Self::calling_itself(lab, format!("http://{}", lab.visitor.at(19400)))
    }

    pub fn calling_itself(lab: &Lab, issuer: String) -> Self {
        let [key, foreign_key] = [(); 2].map(|()| KeyPair::generate(KeySize::Rsa2048).unwrap());
        let sign_in_page = format!("http://{}/authorize", lab.visitor.at(19400));
        let (changes, trips) = (Arc::new(Mutex::new(json!({}))), Mutex::new(HashMap::new()));
        let (wanted, encode) = (changes.clone(), |bytes: &[u8]| BASE64_URL_SAFE_NO_PAD.encode(bytes));
        let server = Server::start(&lab.visitor, 19400, move |asked| {
            let (path, query) = asked.target.split_once('?').unwrap_or((&asked.target, &asked.body));
            let form: HashMap<String, String> = url::form_urlencoded::parse(query.as_bytes()).into_owned().collect();
            let (changes, public) = (wanted.lock().clone(), PublicKeyComponents::<Vec<u8>>::from(key.public_key()));
            let body = match path {
                "/keys" => json!({ "keys": [{ "kty": "RSA", "n": encode(&public.n), "e": encode(&public.e) }] }),
                "/userinfo" => changes["userinfo"].clone(),
                "/authorize" => {
                    let code = rand::random::<u64>().to_string();
                    let location =
                        format!("Location: {}?code={code}&state={}\r\n", form["redirect_uri"], form["state"]);
                    trips.lock().insert(code, form);
                    return (302, location, String::new());
                }
                "/token" => {
                    let is_proven = |trip: &HashMap<String, String>| {
                        trip["code_challenge"] == encode(digest(&SHA256, form["code_verifier"].as_bytes()).as_ref())
                    };
                    let Some(trip) = trips.lock().remove(&form["code"]).filter(is_proven) else {
                        return json_reply(400, &json!({ "error": "invalid_grant" }));
                    };
                    let now = time::OffsetDateTime::now_utc().unix_timestamp();
                    let mut claims = json!({ "iss": issuer, "aud": "doorstep", "sub": "1", "iat": now, "exp": now + 60, "nonce": trip["nonce"], "email": "alice@example.com", "email_verified": true });
                    claims.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
                    claims.as_object_mut().unwrap().retain(|_, value| !value.is_null());
                    let (signed, mut signature) = (
                        format!("{}.{}", encode(br#"{"alg":"RS256"}"#), encode(claims.to_string().as_bytes())),
                        [0; 256],
                    );
                    let signer = if changes["forged"] == true { &foreign_key } else { &key };
                    signer
                        .sign(
                            &RSA_PKCS1_SHA256,
                            &aws_lc_rs::rand::SystemRandom::new(),
                            signed.as_bytes(),
                            &mut signature,
                        )
                        .unwrap();
                    json!({ "access_token": "token", "token_type": "Bearer", "id_token": format!("{signed}.{}", encode(&signature)) })
                }
                _ => json!({
                    "issuer": issuer, "authorization_endpoint": sign_in_page, "token_endpoint": format!("{issuer}/token"),
                    "userinfo_endpoint": format!("{issuer}/userinfo"), "jwks_uri": format!("{issuer}/keys"),
                    "response_types_supported": ["code"], "subject_types_supported": ["public"], "id_token_signing_alg_values_supported": ["RS256"],
                }),
            };
            json_reply(200, &body)
        });
        Self { changes, server }
    }

    pub fn config(&self) -> String {
        provider_config(&format!("http://{}", self.server.address))
    }
}

/// Keeps cookies by host, and takes each request to the next of `edges`.
pub struct Browser<'a> {
    pub lab: &'a Lab,
    pub edges: Vec<Client>,
    pub cookies: HashMap<String, HashMap<String, String>>,
}

impl<'a> Browser<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        Self { lab, edges: vec![lab.client()], cookies: HashMap::new() }
    }

    pub fn cookie_header(&self, host: &str) -> String {
        self.cookies
            .get(host)
            .into_iter()
            .flatten()
            .fold("Cookie: theme=dark".to_owned(), |line, (name, value)| format!("{line}; {name}={value}"))
    }

    pub fn fetch(&mut self, url: &str) -> Answer {
        let url = Url::parse(url).unwrap();
        let (host, target) = (url.host_str().unwrap(), &url[url::Position::BeforePath..]);
        self.edges.rotate_left(1);
        let answer = match url.port() {
            Some(port) => Answer::of_request(self.lab.visitor.connect(self.lab.visitor.at(port)), host, target, &[]),
            None => self.edges[0].get(host, target, &[&self.cookie_header(host)]),
        }
        .unwrap();
        for cookie in answer.head.lines().filter_map(|line| line.strip_prefix("Set-Cookie: ")) {
            assert_has(cookie, &["__Host-", "Secure", "HttpOnly"]);
            let (name, value) = cookie.split(';').next().unwrap().split_once('=').unwrap();
            self.cookies.entry(host.to_owned()).or_default().insert(name.to_owned(), value.to_owned());
        }
        answer
    }

    /// Follows redirects, but not to a URL that has `stop_before` in it.
    pub fn follow(&mut self, url: &str, stop_before: &str) -> (String, Answer) {
        let answer = self.fetch(url);
        match answer.header("location").map(str::to_owned) {
            Some(next) if next.contains(stop_before) => (next, answer),
            Some(next) => self.follow(&next, stop_before),
            None => (url.to_owned(), answer),
        }
    }

    pub fn visit(&mut self, url: &str) -> Answer {
        self.follow(url, "never").1
    }
}
