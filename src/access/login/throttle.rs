//! Any stranger can take the steps of a login, and make us ask the provider. These are their limits.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::Instant;

use http::StatusCode;
use parking_lot::Mutex;

use crate::access::limiter::Limiter;
use crate::access::too_many;
use crate::config::Rate;
use crate::net::page::Page;

/// A login takes three, and a browser may restore dozens of tabs at once.
const STEPS: Rate = Rate::per_minute(120);
const FAILED_EXCHANGES: Rate = Rate::per_minute(10);
/// A visitor may reload the page after the provider was out of reach.
const TRIES_FOR_ONE_TRIP: usize = 3;
const REMEMBERED_TRIES: usize = 1024;

pub struct Throttle {
    steps: Limiter,
    failed_exchanges: Limiter,
    /// The nonces of the latest trips whose code we have taken to the provider.
    tries: Mutex<VecDeque<String>>,
}

impl Throttle {
    pub fn step(&self, visitor: IpAddr) -> Result<(), Page> {
        let taken = self.steps.take(visitor, Instant::now());
        taken.map_err(|wait| too_many("your address has sent too many requests", wait))
    }

    /// Paid in advance, or a burst would be through before its first failure was counted.
    pub fn exchange(&self, visitor: IpAddr, nonce: &str) -> Result<(), Page> {
        let mut tries = self.tries.lock();
        if tries.iter().filter(|tried| *tried == nonce).count() >= TRIES_FOR_ONE_TRIP {
            let cause = "this login has been tried too often; open the site again";
            return Err(Page::error(StatusCode::TOO_MANY_REQUESTS, "login-state", cause));
        }
        let taken = self.failed_exchanges.take(visitor, Instant::now());
        taken.map_err(|wait| too_many("too many logins from your address have failed", wait))?;
        tries.push_front(nonce.to_owned());
        tries.truncate(REMEMBERED_TRIES);
        Ok(())
    }

    pub fn exchange_has_worked(&self, visitor: IpAddr) {
        self.failed_exchanges.give_back(visitor);
    }
}

impl Default for Throttle {
    fn default() -> Self {
        Self { steps: Limiter::new(STEPS), failed_exchanges: Limiter::new(FAILED_EXCHANGES), tries: Mutex::default() }
    }
}
