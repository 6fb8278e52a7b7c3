//! Reaching the server: opening connections, bounding every wait, and wording failures.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use redis::aio::MultiplexedConnection;
use redis::io::tcp::TcpSettings;
use redis::{
    AsyncConnectionConfig, Client, InfoDict, IntoConnectionInfo, ProtocolVersion, PushInfo,
    PushKind, RedisError, RedisResult, Value,
};
use tokio::sync::Notify;

use crate::settings::Settings;
use crate::stats::Counts;
use crate::{Error, ErrorKind};

/// The least time allowed for connecting, which takes a name lookup and several round trips.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// What follows this in the server's error is the command's arguments, which may be a password.
const ECHO_OF_ARGUMENTS: &str = ", with args beginning with";

/// One socket. The client never reopens it, so nothing is lost without our knowing.
#[derive(Clone)]
pub(crate) struct Connection {
    pub(crate) redis: MultiplexedConnection,
    /// Differs for each process that a server runs as. Empty where it is not needed.
    pub(crate) run_id: Arc<str>,
    /// Told when the socket closes, or a command finds it unfit.
    pub(crate) broken: Arc<Notify>,
}

pub(crate) struct Server {
    client: Client,
    pub(crate) settings: Settings,
    pub(crate) counts: Counts,
    last_error: Mutex<Option<Error>>,
}

impl Server {
    pub(crate) fn new(url: &str, settings: Settings) -> Result<Self, Error> {
        let invalid = |error: RedisError| {
            // The detail quotes the URL.
            let why = error.to_string().replace(error.detail().unwrap_or_default(), "");
            Error::new(ErrorKind::Settings, format!("the server's URL is invalid: {why}"))
        };
        let info = url.into_connection_info().map_err(invalid)?;
        // With RESP3 the client reports a closed socket, and a subscriber may send any command.
        let resp3 = info.redis_settings().clone().set_protocol(ProtocolVersion::RESP3);
        let tcp = TcpSettings::default().set_nodelay(true);
        let client = Client::open(info.set_redis_settings(resp3).set_tcp_settings(tcp));
        let client = client.map_err(invalid)?;
        Ok(Self { client, settings, counts: Counts::default(), last_error: Mutex::new(None) })
    }

    pub(crate) fn database(&self) -> i64 {
        self.client.get_connection_info().redis_settings().db()
    }

    pub(crate) fn last_error(&self) -> Option<Error> {
        self.last_error.lock().clone()
    }

    pub(crate) async fn open_for_commands(&self) -> Result<Connection, Error> {
        let mut connection = self.open(|_| ()).await?;
        if self.settings.tier_lifetime.is_some() {
            let mut ask = redis::cmd("INFO");
            let info = ask.arg("server").query_async::<InfoDict>(&mut connection.redis);
            let run_id = self.within(self.connect_timeout(), info).await?.get::<String>("run_id");
            let missing = "the server's INFO has no run_id, which the second tier needs";
            connection.run_id =
                run_id.ok_or_else(|| self.fail(ErrorKind::Refused, missing))?.into();
        }
        Ok(connection)
    }

    /// `hear` runs on the task that reads the socket, so it has returned for every earlier message
    /// by the time that a reply arrives.
    pub(crate) async fn subscribe(
        &self,
        channel: &str,
        hear: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Result<Connection, Error> {
        let mut connection = self.open(hear).await?;
        self.within(self.connect_timeout(), connection.redis.subscribe(channel)).await?;
        Ok(connection)
    }

    async fn open(
        &self,
        hear: impl Fn(&[u8]) + Send + Sync + 'static,
    ) -> Result<Connection, Error> {
        let broken = Arc::new(Notify::new());
        let alarm = broken.clone();
        let on_push = move |push: PushInfo| {
            match (push.kind, push.data.as_slice()) {
                (PushKind::Message, [_channel, Value::BulkString(message)]) => hear(message),
                (PushKind::Disconnection | PushKind::Unsubscribe, _) => alarm.notify_one(),
                _ => {}
            }
            Ok::<(), Infallible>(())
        };
        let config = AsyncConnectionConfig::new()
            .set_connection_timeout(None)
            .set_response_timeout(None)
            .set_push_sender(on_push);
        let opening = self.client.get_multiplexed_async_connection_with_config(&config);
        let redis = self.within(self.connect_timeout(), opening).await?;
        let connection = Connection { redis, run_id: "".into(), broken };
        self.probe(&connection, self.connect_timeout()).await?;
        Ok(connection)
    }

    /// A round trip that also notices a primary that a failover has demoted.
    pub(crate) async fn probe(
        &self,
        connection: &Connection,
        limit: Duration,
    ) -> Result<(), Error> {
        let (mut redis, mut hello) = (connection.redis.clone(), redis::cmd("HELLO"));
        let asking = hello.arg(3).query_async::<HashMap<String, Value>>(&mut redis);
        let facts = self.within(limit, asking).await?;
        for (name, wanted) in [("mode", "standalone"), ("role", "master")] {
            let found = facts.get(name).map(redis::from_redis_value_ref::<String>);
            if let Some(found) = found.and_then(Result::ok).filter(|found| found != wanted) {
                let why = format!("the server's {name} is {found}: use a standalone primary");
                return Err(self.fail(ErrorKind::Refused, why));
            }
        }
        Ok(())
    }

    fn connect_timeout(&self) -> Duration {
        self.settings.timeout.max(CONNECT_TIMEOUT)
    }

    pub(crate) async fn within<T>(
        &self,
        limit: Duration,
        request: impl Future<Output = RedisResult<T>>,
    ) -> Result<T, Error> {
        let late = |_| {
            self.fail(ErrorKind::Unavailable, format!("the server did not answer within {limit:?}"))
        };
        tokio::time::timeout(limit, request).await.map_err(late)?.map_err(|error| {
            let text = self.without_password(&error.to_string());
            if error.is_io_error() {
                self.fail(ErrorKind::Unavailable, format!("the server cannot be reached: {text}"))
            } else {
                self.fail(ErrorKind::Refused, format!("the server refused: {text}"))
            }
        })
    }

    /// The error for a request that found no connection. It leaves the last error, which says why.
    pub(crate) fn not_connected(&self) -> Error {
        self.counts.server_errors.increment();
        let why = self.last_error().map(|cause| format!(" ({cause})")).unwrap_or_default();
        Error::new(ErrorKind::Unavailable, format!("there is no connection to the server{why}"))
    }

    /// Counts a failure and keeps it as the last.
    pub(crate) fn fail(&self, kind: ErrorKind, message: impl Into<String>) -> Error {
        self.counts.server_errors.increment();
        self.last_error.lock().insert(Error::new(kind, message)).clone()
    }

    fn without_password(&self, text: &str) -> String {
        let text = text.split_once(ECHO_OF_ARGUMENTS).map_or(text, |(before, _)| before);
        match self.client.get_connection_info().redis_settings().password() {
            Some(password) if !password.is_empty() => text.replace(password, "***"),
            _ => text.to_owned(),
        }
    }
}
