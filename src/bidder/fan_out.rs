//! Many calls under one deadline.
//!
//! Each call is a task of its own, so it outlives an auction that has closed or whose publisher has
//! hung up. A late answer is drained, not dropped: dropping it would close the connection, and a slow
//! DSP would then cause a storm of handshakes. A call that has no connection by the close is never sent.

use std::cell::RefCell;
use std::future::poll_fn;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::{Duration, Instant};

use tokio::time::timeout_at;

use super::call::post;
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
    board: Rc<RefCell<Board>>,
}

#[derive(Default)]
struct Board {
    /// Each is a timeout until its call ends. Emptied when the auction closes.
    replies: Vec<Reply>,
    awaited: usize,
    auction: Option<Waker>,
}

impl<'a> FanOut<'a> {
    pub fn new(pools: &'a Pools, limits: CallLimits, expected_calls: usize) -> Self {
        let board = Board { replies: Vec::with_capacity(expected_calls), ..Board::default() };
        Self { pools, limits, started: Instant::now(), board: Rc::new(board.into()) }
    }

    /// Starts a call. Replies come back in the order of these calls.
    pub fn send(&self, call: Call<'_>) {
        // A probe's answer is welcome, but no auction waits for a DSP that is known to be failing.
        let is_probe = call.permit.is_bid_probe();
        let slot = {
            let mut board = self.board.borrow_mut();
            board.awaited += usize::from(!is_probe);
            board.replies.push(Reply { latency: Duration::ZERO, is_probe, result: Err(Failure::TimedOut) });
            board.replies.len() - 1
        };
        let (pool, board, limits, started) =
            (self.pools.of(call.endpoint), self.board.clone(), self.limits, self.started);
        let Call { payload, permit, .. } = call;
        tokio::task::spawn_local(async move {
            let is_wanted = || {
                if is_probe {
                    started.elapsed() < limits.patience
                } else {
                    !board.borrow().replies.is_empty()
                }
            };
            let mut exchange = pin!(post(&pool, &payload, limits.max_answer_bytes, started, is_wanted));
            let mut expiry = started + limits.patience;
            let mut is_late = false;
            let result = loop {
                match timeout_at(expiry.into(), &mut exchange).await {
                    // It was never sent, so it says nothing of the DSP's health.
                    Ok(Err(Failure::TimedOut)) => return,
                    Ok(result) => break result,
                    Err(_) if is_late => return,
                    Err(_) => permit.report(false),
                }
                (is_late, expiry) = (true, expiry + limits.drain);
            };
            if !is_late {
                permit.report(result.as_ref().is_ok_and(is_healthy));
            }
            board.borrow_mut().post(slot, Reply { latency: started.elapsed(), is_probe, result });
        });
    }

    /// Waits until every call has answered or the deadline has come.
    pub async fn close(self, deadline: Instant) -> Vec<Reply> {
        let all_answered = poll_fn(|context| {
            let mut board = self.board.borrow_mut();
            if board.awaited == 0 {
                return Poll::Ready(());
            }
            board.auction = Some(context.waker().clone());
            Poll::Pending
        });
        let _ = timeout_at(deadline.into(), all_answered).await;
        let latency = self.started.elapsed();
        let mut board = self.board.borrow_mut();
        board.auction = None;
        let mut replies = std::mem::take(&mut board.replies);
        replies
            .iter_mut()
            .filter(|reply| matches!(reply.result, Err(Failure::TimedOut)))
            .for_each(|late| late.latency = latency);
        replies
    }
}

impl Drop for FanOut<'_> {
    /// Tells the calls of a publisher that has hung up that nobody waits.
    fn drop(&mut self) {
        self.board.borrow_mut().replies.clear();
    }
}

impl Board {
    fn post(&mut self, slot: usize, reply: Reply) {
        let Some(place) = self.replies.get_mut(slot) else { return };
        self.awaited -= usize::from(!reply.is_probe);
        *place = reply;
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
