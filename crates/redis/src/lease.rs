//! The right to store one key's next value. Any invalidation of the key takes it away.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::time::sleep;

use crate::Error;
use crate::remote::{Claim, Remote, Ticket};

/// Renewals in each term of a lease, so that it survives one that is late.
const RENEWALS_PER_TERM: u32 = 3;

/// Dropped while it may be held, it is released, so that other replicas need not wait for it to end.
pub(crate) struct Lease<'a> {
    remote: &'a Arc<Remote>,
    ticket: Ticket,
    /// True from the moment of asking, since the asker may be cancelled before the answer.
    may_be_held: bool,
}

impl<'a> Lease<'a> {
    pub(crate) fn new(remote: &'a Arc<Remote>, key: &str) -> Self {
        Self { ticket: remote.ticket(key), remote, may_be_held: false }
    }

    /// The ticket, for a step that may grant the lease.
    pub(crate) fn ask(&mut self) -> &Ticket {
        self.may_be_held = true;
        &self.ticket
    }

    pub(crate) async fn claim(&mut self, unusable: &str) -> Result<Claim, Error> {
        let claim = self.remote.claim(self.ask(), unusable).await?;
        self.may_be_held = matches!(claim, Claim::Granted);
        Ok(claim)
    }

    /// Renews the lease for as long as `work` takes.
    pub(crate) async fn hold_during<T>(&self, work: impl Future<Output = T>) -> T {
        let renewals = async {
            loop {
                sleep(self.remote.server.settings.lease / RENEWALS_PER_TERM).await;
                if self.remote.renew(&self.ticket).await == Ok(false) {
                    return std::future::pending().await;
                }
            }
        };
        tokio::select! {
            biased;
            done = work => done,
            never = renewals => never,
        }
    }

    /// Stores the value unless an invalidation came first, which has then been applied here too.
    pub(crate) async fn store(
        mut self,
        envelope: &[u8],
        tags: &[String],
        lifetime: Duration,
    ) -> Result<(), Error> {
        let stored = self.remote.store(&self.ticket, envelope, tags, lifetime).await?;
        self.may_be_held = false;
        if !stored {
            // The lease may merely have run out, and then the value is good to keep locally. The
            // messages tell which; if they are cut off, so is all else that the replica holds.
            let _ = self.remote.catch_up().await;
        }
        Ok(())
    }
}

impl Drop for Lease<'_> {
    fn drop(&mut self) {
        if self.may_be_held
            && self.remote.commands.current().is_some()
            && let Ok(runtime) = Handle::try_current()
        {
            let (remote, ticket) = (self.remote.clone(), self.ticket.clone());
            runtime.spawn(async move { remote.release(&ticket).await });
        }
    }
}
