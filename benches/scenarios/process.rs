//! What another process uses, as the kernel counts it.

use std::fs;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::system;

#[derive(Clone, Copy)]
pub struct Process(pub u32);

impl Process {
    /// User and system time of all threads. `/proc` would give it only in steps of 10 ms.
    pub fn cpu_time(self) -> Result<Duration> {
        let mut clock = 0;
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the pointers are to live locals.
        let found = unsafe {
            libc::clock_getcpuclockid(self.0 as libc::pid_t, &mut clock) == 0
                && libc::clock_gettime(clock, &mut time) == 0
        };
        ensure!(found, "there is no process {}", self.0);
        Ok(Duration::new(time.tv_sec as u64, time.tv_nsec as u32))
    }

    pub fn resident_mib(self) -> Result<f64> {
        self.memory("VmRSS")
    }

    pub fn peak_resident_mib(self) -> Result<f64> {
        self.memory("VmHWM")
    }

    /// Brings the peak down to the present use, so that earlier work is not held against the process.
    pub fn reset_peak_resident(self) -> Result<()> {
        fs::write(format!("/proc/{}/clear_refs", self.0), "5")
            .with_context(|| format!("cannot reset the peak memory of process {}; is it yours?", self.0))
    }

    pub fn open_files(self) -> Result<usize> {
        Ok(fs::read_dir(format!("/proc/{}/fd", self.0))?.count())
    }

    fn memory(self, field: &str) -> Result<f64> {
        system::proc_mebibytes(&format!("/proc/{}/status", self.0), field)
            .with_context(|| format!("process {} has ended", self.0))
    }
}
