//! Keeps one name's certificate: loads it, and carries out what its [`Schedule`] says.

use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use time::OffsetDateTime;
use tokio::sync::{Notify, Semaphore, watch};

use super::acme::AcmeError;
use super::issuers::{Issuers, Kind, Source};
use super::schedule::{Failure, Schedule, Step};
use super::{Challenges, Issued};
use crate::base::Error;
use crate::base::state::StateFolder;
use crate::base::text::rfc3339;
use crate::routing::HostPattern;

/// The wall clock may jump, and a suspended machine's timers stand still.
const LONGEST_SLEEP: Duration = Duration::from_mins(1);
/// High enough that slow orders do not hold up others; it bounds a start with thousands of names.
static ORDERS: Semaphore = Semaphore::const_new(64);

pub struct Renewal {
    pub name: HostPattern,
    pub current: ArcSwapOption<Issued>,
    /// Whether a handshake has reason to wait for a first certificate.
    pub is_pending: watch::Sender<bool>,
    schedule: Mutex<Schedule>,
    /// A certificate that we serve but could not store: its file and its text.
    unsaved: Mutex<Option<(String, String)>>,
    wake: Notify,
    issuers: Arc<Issuers>,
    challenges: Arc<Challenges>,
    state: StateFolder,
}

impl Renewal {
    pub fn load(
        name: HostPattern,
        issuers: Arc<Issuers>,
        challenges: Arc<Challenges>,
        state: StateFolder,
    ) -> Arc<Self> {
        let stored = issuers.sources.iter().filter_map(|source| load_stored(source, &name, &state));
        let current =
            stored.max_by_key(|issued| (issued.is_valid_at(now()), issued.leaf.validity.not_before)).map(Arc::new);
        let mut schedule: Schedule = state.read_json_or_default(&issuers.sources[0].file(&name, "json"));
        schedule.use_settings(&issuers.digest());
        schedule.plan_for(current.as_ref().map(|issued| issued.leaf.validity), rand::random());
        let is_pending = watch::Sender::new(current.is_none() && schedule.last_error.is_none());
        Arc::new(Self {
            name,
            current: current.into(),
            is_pending,
            schedule: Mutex::new(schedule),
            unsaved: Mutex::default(),
            wake: Notify::new(),
            issuers,
            challenges,
            state,
        })
    }

    /// When the next order is due, and what went wrong last.
    pub fn outlook(&self) -> (Option<OffsetDateTime>, Option<Error>) {
        let sources = self.usable_sources();
        if sources.is_empty() {
            return (None, self.issuers.obstacle(&self.issuers.sources[0], &self.name));
        }
        let schedule = self.schedule.lock();
        (Some(schedule.next_attempt(now(), &names_of(&sources))), schedule.last_error.clone())
    }

    pub fn retry_now(&self) {
        self.schedule.lock().forget_failures();
        self.wake.notify_one();
    }

    pub async fn run(self: Arc<Self>) {
        if let (None, Some(obstacle)) = self.outlook() {
            self.is_pending.send_replace(false);
            return tracing::warn!("{}", obstacle.line());
        }
        loop {
            self.save_certificate();
            self.distrust_the_future();
            let step = self.schedule.lock().next(now(), &names_of(&self.usable_sources()));
            match step {
                Step::Order => self.order().await,
                Step::AskRenewalInfo => self.ask_renewal_info().await,
                Step::WaitUntil(time) => {
                    self.is_pending.send_replace(false);
                    let pause = Duration::try_from(time - now()).unwrap_or_default().min(LONGEST_SLEEP);
                    tokio::time::timeout(pause, self.wake.notified()).await.ok();
                }
            }
        }
    }

    /// What the local CA signed while the clock was ahead is signed again. Another CA has its own clock.
    fn distrust_the_future(&self) {
        let is_local = matches!(self.issuers.sources[0].kind, Kind::Local(_));
        if is_local && self.current.load().as_ref().is_some_and(|issued| issued.leaf.validity.not_before > now()) {
            self.schedule.lock().plan_for(None, rand::random());
        }
    }

    pub fn notice_clock_change(&self) {
        self.wake.notify_one();
    }

    /// One outage of the first issuer is no reason to leave it while there is time.
    fn usable_sources(&self) -> Vec<&Source> {
        let mut sources: Vec<&Source> =
            self.issuers.sources.iter().filter(|source| self.issuers.obstacle(source, &self.name).is_none()).collect();
        if self.current.load().as_ref().is_some_and(|issued| !issued.leaf.validity.is_running_out(now())) {
            sources.truncate(1);
        }
        sources
    }

    async fn order(&self) {
        let _turn = ORDERS.acquire().await;
        self.change_schedule(|schedule| schedule.begin(now()));
        let mut failure: Option<Failure> = None;
        for source in self.usable_sources() {
            if self.schedule.lock().held_until(now(), &source.name) > now() {
                continue;
            }
            let Err(error) = self.order_from(source).await else { return };
            if let AcmeError::Throttled(_, until) = &error {
                self.schedule.lock().hold(now(), &source.name, *until);
            }
            let is_refusal = !matches!(error, AcmeError::Unreachable(_) | AcmeError::Throttled(..));
            let first = failure.get_or_insert_with(|| Failure { error: error.error().clone(), is_refusal });
            if source.name != self.issuers.sources[0].name {
                first.error.message = format!("{}; at {}: {}", first.error.message, source.name, error.error().message);
                first.is_refusal |= is_refusal;
            }
        }
        let Some(failure) = failure else { return };
        let is_news = self.schedule.lock().last_error.as_ref() != Some(&failure.error);
        let line = failure.error.line();
        self.change_schedule(|schedule| schedule.failed(now(), failure, rand::random()));
        if let (true, Some(next)) = (is_news, self.outlook().0) {
            tracing::warn!("no certificate for {} yet: {line}; next attempt at {}", self.name, rfc3339(next));
        }
    }

    async fn order_from(&self, source: &Source) -> Result<(), AcmeError> {
        let replaces = self.current.load_full().filter(|issued| issued.source == source.name);
        let last_challenge = self.schedule.lock().challenge;
        let (pem, challenge) =
            self.issuers.order(source, &self.name, replaces.as_deref(), last_challenge, &self.challenges).await?;
        let issued = parse_for(&self.name, &pem, source)
            .map_err(|error| AcmeError::Refused(error.within("the CA's certificate cannot be used")))?;
        let validity = issued.leaf.validity;
        *self.unsaved.lock() = Some((source.file(&self.name, "pem"), pem));
        if let Some(error) = self.save_certificate() {
            tracing::warn!(
                "the certificate for {} is served from memory until it can be stored: {}",
                self.name,
                error.line()
            );
        }
        self.change_schedule(|schedule| {
            schedule.succeeded(now(), validity, rand::random());
            schedule.challenge = challenge;
        });
        self.current.store(Some(Arc::new(issued)));
        self.is_pending.send_replace(false);
        tracing::info!(
            "certificate for {} from {}, valid until {}",
            self.name,
            source.name,
            rfc3339(validity.not_after)
        );
        Ok(())
    }

    async fn ask_renewal_info(&self) {
        let current = self.current.load_full();
        let source =
            current.as_ref().and_then(|issued| self.issuers.sources.iter().find(|source| source.name == issued.source));
        let (window, ask_again) = match (current.as_deref(), source.map(|source| &source.kind)) {
            (Some(issued), Some(Kind::Acme(acme))) => {
                let _turn = ORDERS.acquire().await;
                acme.renewal_window(issued).await
            }
            _ => (None, Duration::from_hours(24)),
        };
        let advise = |schedule: &mut Schedule| {
            schedule.advised(now(), window, ask_again.try_into().unwrap_or(time::Duration::DAY), rand::random())
        };
        if window.is_some() { self.change_schedule(advise) } else { advise(&mut self.schedule.lock()) }
    }

    fn change_schedule(&self, change: impl FnOnce(&mut Schedule)) {
        let changed = {
            let mut schedule = self.schedule.lock();
            change(&mut schedule);
            schedule.clone()
        };
        let first = &self.issuers.sources[0];
        // The local CA has no limits to keep to.
        if matches!(first.kind, Kind::Acme(_)) {
            // The folder reports a failure by itself.
            tokio::task::block_in_place(|| self.state.write_json(&first.file(&self.name, "json"), &changed)).ok();
        }
    }

    fn save_certificate(&self) -> Option<Error> {
        let (file, pem) = self.unsaved.lock().take()?;
        let error = tokio::task::block_in_place(|| self.state.write_secret(&file, pem.as_bytes())).err()?;
        *self.unsaved.lock() = Some((file, pem));
        Some(error)
    }
}

fn load_stored(source: &Source, name: &HostPattern, state: &StateFolder) -> Option<Issued> {
    let file = source.file(name, "pem");
    let bytes = state.read(&file).ok()??;
    let damaged = |error: &Error| {
        state.set_aside(&file, &format!("the stored certificate for {name} is damaged: {}", error.message))
    };
    let issued = parse_for(name, &String::from_utf8_lossy(&bytes), source).inspect_err(damaged).ok()?;
    (!matches!(&source.kind, Kind::Local(authority) if !authority.has_signed(&issued))).then_some(issued)
}

fn parse_for(name: &HostPattern, pem: &str, source: &Source) -> Result<Issued, Error> {
    let issued = Issued::from_pem(pem, &source.name)?;
    let is_address = name.to_string().parse::<std::net::IpAddr>().is_ok();
    if is_address || issued.leaf.names.contains(name) { Ok(issued) } else { Err(Error::new("it is for another name")) }
}

fn names_of<'a>(sources: &[&'a Source]) -> Vec<&'a str> {
    sources.iter().map(|source| source.name.as_str()).collect()
}

fn now() -> OffsetDateTime {
    OffsetDateTime::now_utc()
}
