//! A `redis-server` of the test's own.

use std::fs;
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use redis::{FromRedisValue, ToRedisArgs};

use super::PATIENCE;

/// Another process may take a free port before the server does.
const PORTS_TO_TRY: usize = 10;

/// Killed when dropped.
pub struct Server {
    process: Child,
    folder: PathBuf,
    pub port: u16,
}

impl Server {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    pub fn start_with(arguments: &[&str]) -> Self {
        static STARTED: AtomicU32 = AtomicU32::new(0);
        let number = STARTED.fetch_add(1, Ordering::Relaxed);
        let name = format!("redis-{}-{number}", std::process::id());
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join(name);
        fs::create_dir_all(&folder).unwrap();
        let (process, port) = launch(&folder, arguments);
        Self { process, folder, port }
    }

    pub fn url(&self) -> String {
        format!("redis://127.0.0.1:{}", self.port)
    }

    pub fn kill(&mut self) {
        self.process.kill().unwrap();
        self.process.wait().unwrap();
    }

    /// On another port, with the data of the last `SAVE` if there was one.
    pub fn restart(&mut self) {
        self.kill();
        (self.process, self.port) = launch(&self.folder, &[]);
    }

    pub fn signal(&self, name: &str) {
        let kill = format!("kill -{name} {}", self.process.id());
        assert!(Command::new("sh").args(["-c", &kill]).status().unwrap().success());
    }

    pub fn ask<T: FromRedisValue>(&self, command: &str, arguments: impl ToRedisArgs) -> T {
        let mut connection = redis::Client::open(self.url()).unwrap().get_connection().unwrap();
        redis::cmd(command).arg(arguments).query(&mut connection).unwrap()
    }

    pub fn keys(&self) -> Vec<String> {
        self.ask("KEYS", "*")
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
        let _ = fs::remove_dir_all(&self.folder);
    }
}

pub fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port()
}

/// Readiness comes from the log, since whatever answers on the port need not be this server.
fn launch(folder: &Path, arguments: &[&str]) -> (Child, u16) {
    let log = folder.join("log");
    let read_log = || fs::read_to_string(&log).unwrap_or_default();
    for _ in 0..PORTS_TO_TRY {
        let _ = fs::remove_file(&log);
        let port = free_port();
        let mut process = Command::new("redis-server")
            .args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""])
            .args(["--logfile", "log"])
            .args(arguments)
            .current_dir(folder)
            .spawn()
            .expect("these tests need redis-server on the PATH");
        let started = std::time::Instant::now();
        while process.try_wait().unwrap().is_none() && started.elapsed() < PATIENCE {
            if read_log().to_lowercase().contains("ready to accept connections") {
                return (process, port);
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        process.kill().unwrap();
        process.wait().unwrap();
    }
    panic!("redis-server did not start:\n{}", read_log());
}
