//! Hearing other replicas, and what happens to the local cache when that fails.

use std::pin::pin;
use std::sync::Arc;

use crate::Error;
use crate::backoff::Backoff;
use crate::line::reopen;
use crate::local::Invalidate;
use crate::remote::Remote;
use crate::server::Connection;
use crate::wire::decode_message;

pub(crate) struct Subscriber {
    pub(crate) remote: Arc<Remote>,
    pub(crate) local: Arc<dyn Invalidate>,
}

impl Subscriber {
    pub(crate) async fn subscribe(&self) -> Result<Connection, Error> {
        // Weak, since the remote owns the connection that owns this closure.
        let (remote, local) = (Arc::downgrade(&self.remote), self.local.clone());
        let hear = move |message: &[u8]| {
            let Some(remote) = remote.upgrade() else { return };
            let counts = &remote.server.counts;
            match decode_message(message) {
                // Its sender has applied it, and may have stored a newer value since.
                Some((sender, _)) if sender == remote.id => {}
                Some((_, target)) if local.apply(&target) => {
                    counts.invalidations_received.increment();
                }
                _ => counts.undecodable_messages.increment(),
            }
        };
        self.remote.server.subscribe(&self.remote.names.channel, hear).await
    }

    /// Clears only now that the server has confirmed the subscription: whatever is loaded from
    /// here on hears of its invalidation.
    pub(crate) fn adopt(&self, connection: Connection) {
        self.local.resume();
        self.remote.subscription.set(Some(connection));
    }

    pub(crate) fn into_task(self) -> impl Future<Output = ()> {
        let duty = OnDuty(self);
        async move { duty.0.keep_subscribed().await }
    }

    async fn keep_subscribed(&self) {
        let server = &self.remote.server;
        let mut backoff = Backoff::for_retries();
        loop {
            if self.remote.subscription.until_lost(server, &mut backoff).await {
                server.counts.subscriptions_lost.increment();
            }
            let mut reopening = pin!(reopen(&mut backoff, || self.subscribe()));
            let in_time = tokio::time::timeout(server.settings.offline_grace, &mut reopening).await;
            self.adopt(match in_time {
                Ok(connection) => connection,
                Err(_) => {
                    self.local.cut_off();
                    reopening.await
                }
            });
        }
    }
}

/// Dropped, as when its runtime shuts down, it leaves the local cache cut off for good.
struct OnDuty(Subscriber);

impl Drop for OnDuty {
    fn drop(&mut self) {
        self.0.remote.subscription.set(None);
        self.0.local.cut_off();
    }
}
