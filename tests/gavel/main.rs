//! Tests of the real binary, over real sockets. Those marked `ignore` need Redis or PostgreSQL.

mod admin;
mod back_ends;
mod chat;
mod check_dsp;
mod config;
mod demo;
mod docs;
mod dsp_faults;
mod fixtures;
mod formats;
mod lifecycle;
mod limits;
mod notices;
mod outages;
mod prebid;
mod properties;
mod slow_redis;
mod support;
mod tracking;
mod transport;
