//! A Redis or PostgreSQL server of the test's own, which it may stop and start.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};

use super::eventually;

/// PostgreSQL refuses to run as root, so under root it runs as `nobody`.
const NOBODY: u32 = 65534;

pub struct Service {
    is_redis: bool,
    pub port: u16,
    folder: tempfile::TempDir,
    process: Option<Child>,
}

/// Below the range that the system hands out, so that nothing takes it while its service is stopped.
fn free_port() -> u16 {
    static NEXT: AtomicU16 = AtomicU16::new(0);
    let first = 20_000 + (std::process::id() % 100) as u16 * 100;
    std::iter::repeat_with(|| first + NEXT.fetch_add(1, Relaxed))
        .find(|port| std::net::TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .unwrap()
}

fn is_root() -> bool {
    // SAFETY: it has no preconditions.
    unsafe { libc::geteuid() == 0 }
}

/// Debian keeps the server's programs off the PATH.
fn postgres_command(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let program =
        versions.map(|version| version.path().join("bin").join(name)).filter(|path| path.exists()).max();
    let mut command = Command::new(program.unwrap_or_else(|| PathBuf::from(name)));
    if is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir("/").stdout(Stdio::null());
    command
}

impl Service {
    pub async fn redis() -> Self {
        let mut service =
            Self { is_redis: true, port: free_port(), folder: tempfile::tempdir().unwrap(), process: None };
        service.start().await;
        service
    }

    pub async fn postgres() -> Self {
        let folder = tempfile::tempdir().unwrap();
        if is_root() {
            std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        let made = postgres_command("initdb")
            .args(["--username=gavel", "--auth=trust", "--no-sync", "--encoding=UTF8", "--locale=C"])
            .arg(folder.path())
            .status();
        assert!(made.expect("PostgreSQL is not installed").success());
        let mut service = Self { is_redis: false, port: free_port(), folder, process: None };
        service.start().await;
        service
    }

    pub fn url(&self) -> String {
        if self.is_redis {
            format!("redis://127.0.0.1:{}/", self.port)
        } else {
            format!("postgres://gavel@127.0.0.1:{}/postgres", self.port)
        }
    }

    /// The config table that points Gavel here. More keys can follow it.
    pub fn config(&self) -> String {
        if self.is_redis {
            format!("[state]\nredis_url = '{}'\n", self.url())
        } else {
            format!("[ledger]\npostgres_url = '{}'\n", self.url())
        }
    }

    pub async fn start(&mut self) {
        let port = self.port.to_string();
        let mut command =
            if self.is_redis { Command::new("redis-server") } else { postgres_command("postgres") };
        if self.is_redis {
            command.args(["--bind", "127.0.0.1", "--port", &port, "--save", "", "--dir"]);
        } else {
            command.args(["-h", "127.0.0.1", "-p", &port, "-k", "", "-c", "shared_buffers=16MB", "-D"]);
        }
        self.process = Some(
            command
                .arg(self.folder.path())
                .stdout(Stdio::null())
                .stderr(Stdio::null())
                .spawn()
                .expect("the server is not installed"),
        );
        eventually("the service started", async || match self.is_redis {
            true => std::net::TcpStream::connect(("127.0.0.1", self.port)).is_ok(),
            false => tokio_postgres::connect(&self.url(), tokio_postgres::NoTls).await.is_ok(),
        })
        .await;
    }

    pub fn signal(&self, signal: i32) {
        // SAFETY: the id is that of our own child, which has not been waited for.
        unsafe { libc::kill(self.process.as_ref().unwrap().id() as i32, signal) };
    }

    /// As abruptly as a crash: PostgreSQL must recover from its log, and Redis forgets everything.
    pub fn stop(&mut self) {
        if self.process.is_some() {
            self.signal(if self.is_redis { libc::SIGKILL } else { libc::SIGQUIT });
            self.process.take().unwrap().wait().unwrap();
        }
    }

    /// Restarts PostgreSQL with a certificate that nobody trusts, as Debian sets it up.
    pub async fn turn_on_tls(&mut self) {
        let certificate = super::Certificate::new();
        for (from, to) in [("cert.pem", "server.crt"), ("key.pem", "server.key")] {
            let path = self.folder.path().join(to);
            std::fs::copy(certificate.path(from), &path).unwrap();
            std::fs::set_permissions(&path, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
            if is_root() {
                std::os::unix::fs::chown(&path, Some(NOBODY), Some(NOBODY)).unwrap();
            }
        }
        self.execute("ALTER SYSTEM SET ssl = on").await;
        self.stop();
        self.start().await;
    }

    pub fn redis_connection(&self) -> redis::Connection {
        redis::Client::open(self.url()).unwrap().get_connection().unwrap()
    }

    pub async fn execute(&self, sql: &str) {
        let (client, connection) = tokio_postgres::connect(&self.url(), tokio_postgres::NoTls).await.unwrap();
        tokio::spawn(connection);
        client.batch_execute(sql).await.unwrap();
    }
}

impl Drop for Service {
    fn drop(&mut self) {
        self.stop();
    }
}
