//! The client's side of `protocol.lua`: one method for each step.

use std::hash::{BuildHasher, RandomState};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use redis::{FromRedisValue, Script, ScriptInvocation};

use crate::backlog::Backlog;
use crate::backoff::Backoff;
use crate::line::{Line, reopen};
use crate::server::Server;
use crate::wire::{Names, Target, encode_message};
use crate::{Error, ErrorKind};

static PROTOCOL: LazyLock<Script> = LazyLock::new(|| Script::new(include_str!("protocol.lua")));

/// Invalidations sent again at a time: enough to hide the round trips, few enough to end within
/// one timeout.
const RESEND_BATCH: usize = 64;

/// Names one attempt to hold a key's lease.
#[derive(Clone)]
pub(crate) struct Ticket {
    entry: String,
    token: String,
}

/// The second tier's answer to a miss.
pub(crate) enum Claim {
    Found { envelope: Vec<u8>, left: Duration, token: String },
    Granted,
    Taken { left: Duration },
}

/// A namespace on the server, as one replica sees it.
pub(crate) struct Remote {
    pub(crate) server: Server,
    pub(crate) names: Names,
    /// This replica, among all that ever were.
    pub(crate) id: String,
    /// Values do not travel on the subscription: they would delay its messages, and count against
    /// the server's limit on what may queue for a subscriber.
    pub(crate) commands: Line,
    pub(crate) subscription: Line,
    pub(crate) backlog: Backlog,
    tickets_issued: AtomicU64,
}

impl Remote {
    pub(crate) fn new(server: Server, namespace: &str) -> Self {
        // Keyed by the operating system, so replicas that start in step still differ.
        let random = RandomState::new();
        Self {
            names: Names::new(namespace, server.database()),
            server,
            id: format!("{:016x}{:016x}", random.hash_one(0), random.hash_one(1)),
            commands: Line::default(),
            subscription: Line::default(),
            backlog: Backlog::default(),
            tickets_issued: AtomicU64::new(0),
        }
    }

    pub(crate) fn ticket(&self, key: &str) -> Ticket {
        let number = self.tickets_issued.fetch_add(1, Ordering::Relaxed);
        Ticket { entry: self.names.entry(key), token: format!("{}-{number}", self.id) }
    }

    /// Finds a value other than the one stored under the token `unusable`, or asks for the lease.
    pub(crate) async fn claim(&self, ticket: &Ticket, unusable: &str) -> Result<Claim, Error> {
        let (answer, left, token, envelope): (String, u64, String, Vec<u8>) =
            self.run("claim", ticket, self.lease(), |call| call.arg(unusable)).await?;
        let left = Duration::from_millis(left);
        Ok(match answer.as_str() {
            "found" => Claim::Found { envelope, left, token },
            "granted" => Claim::Granted,
            _ => Claim::Taken { left },
        })
    }

    /// Returns whether the lease was still held.
    pub(crate) async fn renew(&self, ticket: &Ticket) -> Result<bool, Error> {
        self.run("renew", ticket, self.lease(), |call| call).await
    }

    pub(crate) async fn release(&self, ticket: &Ticket) -> Result<(), Error> {
        self.run("release", ticket, Duration::ZERO, |call| call).await
    }

    /// Returns false, and stores nothing, if the lease is lost or one of the tags was invalidated.
    pub(crate) async fn store(
        &self,
        ticket: &Ticket,
        envelope: &[u8],
        tags: &[String],
        lifetime: Duration,
    ) -> Result<bool, Error> {
        let tags: Vec<_> = tags.iter().map(|tag| self.names.tag(tag)).collect();
        self.run("store", ticket, lifetime, |call| call.arg(envelope).key(&tags)).await
    }

    /// Deletes and announces in one step. With a `successor`, that also takes the key's lease.
    pub(crate) async fn invalidate(
        &self,
        target: &Target,
        successor: Option<&Ticket>,
    ) -> Result<(), Error> {
        // Unlike a read, it has no other way to go, so it waits out a brief reconnection.
        let connected = self.commands.until_connected();
        let _ = tokio::time::timeout(self.server.settings.timeout, connected).await;
        let no_successor = Ticket { entry: self.names.of(target), token: String::new() };
        let (kind, message) = (target.kind_and_text().0, encode_message(&self.id, target));
        self.run("invalidate", successor.unwrap_or(&no_successor), self.lease(), |call| {
            call.arg(kind).arg(&self.names.channel).arg(&message)
        })
        .await
    }

    /// Returns once every message that was published before the call has been applied here.
    pub(crate) async fn catch_up(&self) -> Result<(), Error> {
        let connection = self.subscription.current().ok_or_else(|| self.server.not_connected())?;
        self.server.probe(&connection, self.server.settings.timeout).await
    }

    pub(crate) async fn keep_connected(&self) {
        let mut backoff = Backoff::for_retries();
        loop {
            self.commands.until_lost(&self.server, &mut backoff).await;
            self.commands.set(Some(reopen(&mut backoff, || self.server.open_for_commands()).await));
        }
    }

    pub(crate) async fn keep_resending(&self) {
        let mut backoff = Backoff::for_retries();
        loop {
            self.backlog.until_filled().await;
            self.commands.until_connected().await;
            let batch = self.backlog.oldest(RESEND_BATCH);
            let sends = batch.iter().map(|unsent| async {
                self.invalidate(&unsent.target, None).await.map(|()| self.backlog.settle(unsent))
            });
            if futures_util::future::join_all(sends).await.iter().all(Result::is_ok) {
                backoff = Backoff::for_retries();
            } else {
                tokio::time::sleep(backoff.next_pause()).await;
            }
        }
    }

    fn lease(&self) -> Duration {
        self.server.settings.lease
    }

    async fn run<T: FromRedisValue>(
        &self,
        step: &str,
        ticket: &Ticket,
        lifetime: Duration,
        complete: impl for<'a> FnOnce(&'a mut Call) -> &'a mut Call,
    ) -> Result<T, Error> {
        let mut connection = self.commands.current().ok_or_else(|| self.server.not_connected())?;
        let mut call = PROTOCOL.prepare_invoke();
        call.key(&self.names.state).key(&ticket.entry);
        call.arg(step).arg(&*connection.run_id).arg(&ticket.token).arg(lifetime.as_millis() as u64);
        // The client loads the script again if the server has forgotten it.
        let request = complete(&mut call).invoke_async(&mut connection.redis);
        self.server.within(self.server.settings.timeout, request).await.inspect_err(|error| {
            // Until there is a connection that answers, later reads then skip the wait.
            if error.kind() == ErrorKind::Unavailable {
                connection.broken.notify_one();
            }
        })
    }
}

type Call = ScriptInvocation<'static>;
