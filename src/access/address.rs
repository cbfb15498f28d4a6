//! `deny`, then `allow`, then `rate_limit`.

use std::net::IpAddr;
use std::time::Instant;

use super::limiter::Limiter;
use crate::config::AddressRules;
use crate::net::Network;
use crate::net::page::Page;

pub struct AddressGate {
    rules: AddressRules,
    limiter: Option<Limiter>,
}

impl AddressGate {
    pub fn new(rules: &AddressRules) -> Self {
        Self { rules: rules.clone(), limiter: rules.rate_limit.map(Limiter::new) }
    }

    /// Without the rate limit, which is for what begins.
    pub fn admits(&self, visitor: IpAddr) -> Result<(), Page> {
        if self.rules.deny == Network::ALL {
            return Err(super::forbidden("this is closed to everyone for now"));
        }
        if !self.rules.admit(visitor) {
            return Err(super::forbidden("your address may not use this site"));
        }
        Ok(())
    }

    pub fn check(&self, visitor: IpAddr, now: Instant) -> Result<(), Page> {
        self.admits(visitor)?;
        let Some(limiter) = &self.limiter else { return Ok(()) };
        limiter.take(visitor, now).map_err(|wait| super::too_many("your address has sent too many requests", wait))
    }
}
