//! Many calls under one deadline.
//!
//! An auction's calls run in one task of their own, so they outlive an auction that has closed or whose
//! publisher has hung up. A late answer is drained, not dropped: dropping it would close the connection,
//! and a slow DSP would then cause a storm of handshakes. A call that has no connection by the close is
//! never sent, unless it is a probe.

use std::cell::RefCell;
use std::future::poll_fn;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::time::timeout_at;

use super::call::post;
use super::pool::Pool;
use super::{Answer, Endpoint, Failure, Payload, Permit, Pools, Reply};

#[derive(Clone, Copy)]
pub struct CallLimits {
    /// An answer later than this counts against the DSP's health.
    pub patience: Duration,
    /// How much longer a late call may go on.
    pub drain: Duration,
    pub max_answer_bytes: usize,
}

pub struct Call<'a> {
    pub endpoint: &'a Arc<Endpoint>,
    pub payload: Rc<Payload>,
    pub permit: Permit,
}

pub struct FanOut<'a> {
    pools: &'a Pools,
    limits: CallLimits,
    started: Instant,
    calls: Vec<(Rc<Pool>, Rc<Payload>)>,
    permits: Vec<Option<Permit>>,
}

struct Board {
    /// Each is a timeout until its call ends. Emptied when the auction closes.
    replies: Vec<Reply>,
    awaited: usize,
    auction: Option<Waker>,
}

/// The auction's hold on the board. Dropping it tells the calls that nobody waits.
struct Watch(Rc<RefCell<Board>>);

impl Drop for Watch {
    fn drop(&mut self) {
        let mut board = self.0.borrow_mut();
        board.replies.clear();
        board.auction = None;
    }
}

impl<'a> FanOut<'a> {
    pub fn new(pools: &'a Pools, limits: CallLimits, expected_calls: usize) -> Self {
        let (calls, permits) = (Vec::with_capacity(expected_calls), Vec::with_capacity(expected_calls));
        Self { pools, limits, started: Instant::now(), calls, permits }
    }

    /// Replies come back in the order in which calls are added.
    pub fn add(&mut self, call: Call<'_>) {
        self.calls.push((self.pools.of(call.endpoint), call.payload));
        self.permits.push(Some(call.permit));
    }

    /// Makes the calls, and waits until each has answered or the deadline has come.
    pub async fn run(self, deadline: Instant) -> Vec<Reply> {
        let Self { limits, started, calls, permits, .. } = self;
        let watch = Watch(Rc::new(Board::new(permits.iter().flatten()).into()));
        tokio::task::spawn_local(make_calls(calls, permits, watch.0.clone(), limits, started));
        let all_answered = poll_fn(|context| {
            let mut board = watch.0.borrow_mut();
            if board.awaited == 0 {
                return Poll::Ready(());
            }
            board.auction = Some(context.waker().clone());
            Poll::Pending
        });
        let _ = timeout_at(deadline.into(), all_answered).await;
        let mut replies = std::mem::take(&mut watch.0.borrow_mut().replies);
        let latency = started.elapsed();
        for late in replies.iter_mut().filter(|reply| matches!(reply.result, Err(Failure::TimedOut))) {
            late.latency = latency;
        }
        replies
    }
}

async fn make_calls(
    calls: Vec<(Rc<Pool>, Rc<Payload>)>,
    mut permits: Vec<Option<Permit>>,
    board: Rc<RefCell<Board>>,
    limits: CallLimits,
    started: Instant,
) {
    let (board, late_from) = (&*board, started + limits.patience);
    let mut under_way = FuturesUnordered::new();
    for (slot, ((pool, payload), permit)) in calls.into_iter().zip(permits.iter().flatten()).enumerate() {
        let is_probe = permit.is_bid_probe();
        let is_wanted =
            move || if is_probe { Instant::now() < late_from } else { !board.borrow().replies.is_empty() };
        under_way.push(async move {
            (slot, post(&pool, &payload, limits.max_answer_bytes, started, is_wanted).await)
        });
    }
    let in_time = async {
        while let Some((slot, result)) = under_way.next().await {
            // A call that was never sent says nothing of the DSP's health.
            let was_sent = !matches!(result, Err(Failure::TimedOut));
            if let Some(permit) = permits[slot].take().filter(|_| was_sent) {
                permit.report(result.as_ref().is_ok_and(is_healthy));
                board.borrow_mut().post(slot, result, started.elapsed());
            }
        }
    };
    if timeout_at(late_from.into(), in_time).await.is_err() {
        permits.iter().flatten().for_each(|permit| permit.report(false));
        let draining = async {
            while let Some((slot, _)) = under_way.next().await {
                permits[slot] = None;
            }
        };
        let _ = timeout_at((late_from + limits.drain).into(), draining).await;
    }
}

impl Board {
    fn new<'p>(permits: impl Iterator<Item = &'p Permit>) -> Self {
        let unanswered = |permit: &Permit| Reply {
            latency: Duration::ZERO,
            is_probe: permit.is_bid_probe(),
            result: Err(Failure::TimedOut),
        };
        let replies: Vec<_> = permits.map(unanswered).collect();
        // A probe's answer is welcome, but no auction waits for a DSP that is known to be failing.
        Self { awaited: replies.iter().filter(|reply| !reply.is_probe).count(), replies, auction: None }
    }

    fn post(&mut self, slot: usize, result: Result<Answer, Failure>, latency: Duration) {
        let Some(reply) = self.replies.get_mut(slot) else { return };
        self.awaited -= usize::from(!reply.is_probe);
        (reply.result, reply.latency) = (result, latency);
        // The auction is woken once, by the last answer.
        if self.awaited == 0
            && let Some(auction) = self.auction.take()
        {
            auction.wake();
        }
    }
}

/// Declines and invalid creatives are the answers of a working DSP. So is a refusal of one request's
/// content, which a caller wrote and which must not get the DSP throttled for everybody.
fn is_healthy(answer: &Answer) -> bool {
    matches!(answer.status.as_u16(), 200 | 204 | 400 | 413 | 422)
}
