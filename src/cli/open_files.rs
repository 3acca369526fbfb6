//! Room for many sockets: each call in flight over HTTP/1.1 holds one.

/// Call this before any thread starts.
pub fn make_room() {
    // The usual soft limit is 1,024.
    let limit = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(0);
    grow_table(limit);
}

/// Linux doubles a process's table of files as it fills. Once there are threads, each doubling stalls
/// the caller for many milliseconds, and it comes just when a burst needs new connections.
#[cfg(target_os = "linux")]
fn grow_table(limit: u64) {
    const ENOUGH: u64 = 1 << 17;
    let _ = rustix::io::fcntl_dupfd_cloexec(std::io::stderr(), limit.min(ENOUGH).saturating_sub(1) as i32);
}

#[cfg(not(target_os = "linux"))]
fn grow_table(_limit: u64) {}
