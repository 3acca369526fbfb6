//! This machine: its cores, its limits and its description.

use std::os::fd::AsRawFd;
use std::time::Duration;
use std::{fs, io, mem, ptr};

pub fn succeeded(status: libc::c_int) -> io::Result<()> {
    if status == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// The cores that a process may run on.
pub fn cores_of(pid: u32) -> io::Result<Vec<u16>> {
    // SAFETY: all zeroes is an empty set, the size passed is its own, and every index is inside it.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        succeeded(libc::sched_getaffinity(pid as libc::pid_t, size_of_val(&set), &mut set))?;
        Ok((0..libc::CPU_SETSIZE as u16).filter(|&core| libc::CPU_ISSET(core.into(), &set)).collect())
    }
}

/// Pins the calling thread, and whatever it starts later.
pub fn pin_to(core: u16) -> io::Result<()> {
    // SAFETY: all zeroes is an empty set, and the size passed is its own.
    unsafe {
        let mut set: libc::cpu_set_t = mem::zeroed();
        libc::CPU_SET(core.into(), &mut set);
        succeeded(libc::sched_setaffinity(0, size_of_val(&set), &set))
    }
}

/// A thousand auctions in flight hold nine thousand sockets.
pub fn raise_open_file_limit() -> io::Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: both calls get a pointer to a live `rlimit`.
    unsafe {
        succeeded(libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit))?;
        limit.rlim_cur = limit.rlim_max;
        succeeded(libc::setrlimit(libc::RLIMIT_NOFILE, &limit))?;
    }
    // Growing the table of files stalls a process that has threads, so it is grown now, in one step.
    let highest = limit.rlim_cur.min(1 << 17) as i32 - 1;
    rustix::io::fcntl_dupfd_cloexec(io::stderr(), highest).map(drop).map_err(Into::into)
}

/// Sleeps until `source` is readable. Unlike `epoll_wait`, it does not round up to a millisecond.
pub fn sleep_until_readable(source: &impl AsRawFd, at_most: Duration) {
    let mut watched = libc::pollfd { fd: source.as_raw_fd(), events: libc::POLLIN, revents: 0 };
    let timeout = libc::timespec { tv_sec: at_most.as_secs() as _, tv_nsec: at_most.subsec_nanos() as _ };
    // SAFETY: the pointers are to live locals. A failure is only an early wake-up.
    unsafe { libc::ppoll(&mut watched, 1, &timeout, ptr::null()) };
}

/// The value of `name` in a `/proc` file made of `name: value` lines.
pub fn proc_field(path: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(path).ok()?;
    let (_, value) =
        text.lines().filter_map(|line| line.split_once(':')).find(|(key, _)| key.trim() == name)?;
    Some(value.trim().to_owned())
}

/// The same for a size, which the kernel gives in KiB.
pub fn proc_mebibytes(path: &str, name: &str) -> Option<f64> {
    Some(proc_field(path, name)?.trim_end_matches(" kB").parse::<f64>().ok()? / 1024.0)
}

pub fn hardware(cores: usize) -> String {
    let cpu = proc_field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.to_owned());
    let is_virtual = proc_field("/proc/cpuinfo", "flags").is_some_and(|flags| flags.contains("hypervisor"));
    let kind = if is_virtual { "virtual cores" } else { "cores" };
    let memory = proc_mebibytes("/proc/meminfo", "MemTotal").unwrap_or_default() / 1024.0;
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
    format!("{cpu}, {cores} {kind}, {memory:.0} GiB, Linux {}", kernel.trim())
}
