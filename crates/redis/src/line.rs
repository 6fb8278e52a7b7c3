//! A place for one connection, which is watched while it lasts and replaced when it fails.

use tokio::sync::watch;
use tokio::time::sleep;

use crate::backoff::Backoff;
use crate::server::{Connection, Server};
use crate::{Error, ErrorKind};

#[derive(Default)]
pub(crate) struct Line {
    current: watch::Sender<Option<Connection>>,
}

impl Line {
    pub(crate) fn current(&self) -> Option<Connection> {
        self.current.borrow().clone()
    }

    pub(crate) fn set(&self, connection: Option<Connection>) {
        self.current.send_replace(connection);
    }

    pub(crate) async fn until_connected(&self) {
        // It fails only once the sender is gone, and that is ours.
        let _ = self.current.subscribe().wait_for(Option::is_some).await;
    }

    /// Returns when there is no connection, and says whether there had been one.
    ///
    /// Only an answered heartbeat resets the backoff, so a server that accepts connections and
    /// then fails them is not hammered.
    pub(crate) async fn until_lost(&self, server: &Server, backoff: &mut Backoff) -> bool {
        let Some(connection) = self.current() else { return false };
        let settings = server.settings;
        let heartbeats = async {
            loop {
                sleep(settings.heartbeat).await;
                let patience = settings.heartbeat.max(settings.timeout);
                match server.probe(&connection, patience).await {
                    Ok(()) => *backoff = Backoff::for_retries(),
                    Err(_) => return,
                }
            }
        };
        tokio::select! {
            () = heartbeats => {}
            () = connection.broken.notified() => {
                server.fail(ErrorKind::Unavailable, "the connection closed or stopped answering");
            }
        }
        self.set(None);
        true
    }
}

/// Tries `open` until it succeeds.
pub(crate) async fn reopen<F>(backoff: &mut Backoff, open: impl Fn() -> F) -> Connection
where
    F: Future<Output = Result<Connection, Error>>,
{
    loop {
        sleep(backoff.next_pause()).await;
        if let Ok(connection) = open().await {
            return connection;
        }
    }
}
