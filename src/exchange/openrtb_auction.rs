//! An auction of `/openrtb2/auction`, on the same fan-out, money and reasons as a chat auction.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::{HeaderValue, StatusCode};

use super::record::Verdict;
use super::reply::{admit, bid_body};
use super::{AuctionRecord, Buyer, Roster, Worker, call_limits, closing_time, honest_tmax};
use crate::auction::{Converter, Money, NoAd, Reason, Rejection, RequestType};
use crate::bidder::{Call, FanOut, Payload, Reply};
use crate::json::{self, FieldError, Json, Object, excerpt};
use crate::ledger::Traffic;
use crate::openrtb::{
    Answer, Budget, CacheEntry, CacheTarget, HttpFacts, Message, Outbound, Plan, Pricing, Response,
    SeatResult, Setting, Targeter, Uids,
};
use crate::state::{Cached, settle};

/// All bidders' requests together may be this many times the largest incoming one.
const OUTBOUND_BYTES_FACTOR: usize = 32;

pub struct OpenRtbAuction<'a> {
    pub worker: &'a Worker,
    pub roster: &'a Roster,
    pub facts: HttpFacts<'a>,
    pub cookie: Uids,
    pub arrived: Instant,
    pub unix_ms: i64,
}

/// A seat that was asked: its index, and what it was sent if debug wants to show that.
type Asked = (usize, Option<Rc<Payload>>);

impl<'a> OpenRtbAuction<'a> {
    /// Gives the response's body, and the time that the auction was allowed.
    pub async fn run(&self, body: &'a [u8]) -> Result<(Vec<u8>, Duration), FieldError> {
        let config = &self.roster.config;
        let mut tree =
            json::parse(body, config.limits.nesting).map_err(|problem| FieldError::new("", problem))?;
        let plan = Plan::new(&mut tree, &self.facts, &Setting { config, stored: &self.roster.stored })?;
        let timeouts = &config.timeouts_ms;
        let tmax = plan.terms.tmax.map_or(timeouts.openrtb, |tmax| tmax.min(timeouts.openrtb_max));
        let allowed = Duration::from_millis(tmax);
        let deadline = closing_time(self.arrived, allowed);
        let caches = plan.terms.targeting.as_ref().is_some_and(|targeting| targeting.caches());
        let kept_back = if caches { self.worker.state.time_to_settle(allowed) } else { Duration::ZERO };
        let close = deadline - kept_back;

        let mut results: Vec<_> = plan.seats.iter().map(SeatResult::new).collect();
        // The caller chose tmax, which must not get a DSP throttled for everybody.
        let patience = allowed.max(Duration::from_millis(timeouts.openrtb));
        let mut fan_out = FanOut::new(&self.worker.pools, call_limits(config, patience), results.len());
        let asked = self.solicit((tree, body.len()), &plan, &mut results, &mut fan_out, close)?;
        let replies = fan_out.run(close).await;

        let currency = self.judge(&plan, &mut results, &asked, &replies, allowed);
        let cache_writes = self.target(&plan, &mut results);
        self.record(&plan, &results, allowed);
        let body = Response { plan: &plan, currency, tmax, unix_ms: self.unix_ms as u64 }.write(results);
        settle(cache_writes, deadline).await;
        Ok((body, allowed))
    }

    fn buyer(&self, result: &SeatResult<'_>) -> &'a Arc<Buyer> {
        &self.roster.buyers[result.seat.dsp]
    }

    fn solicit(
        &self,
        (tree, request_bytes): (Json<'a>, usize),
        plan: &Plan<'a>,
        results: &mut [SeatResult<'_>],
        fan_out: &mut FanOut<'_>,
        close: Instant,
    ) -> Result<Vec<Asked>, FieldError> {
        let config = &self.roster.config;
        let budget = Budget {
            request_bytes,
            bytes_left: config.limits.request_bytes.saturating_mul(OUTBOUND_BYTES_FACTOR),
        };
        let mut outbound =
            Outbound::new(tree.into_object().unwrap_or_default(), plan, &self.roster.domain, budget);
        let user_agent = outbound
            .user_agent
            .as_deref()
            .filter(|text| text.len() <= 1024)
            .and_then(|text| HeaderValue::from_str(text).ok());
        let user = Payload::new(Vec::new(), outbound.address, user_agent);
        let tmax = honest_tmax(config, close);
        let mut asked = Vec::with_capacity(results.len());
        for (index, result) in results.iter_mut().enumerate() {
            let buyer = self.buyer(result);
            match check_media(plan, result, buyer)
                .and_then(|()| admit(buyer, RequestType::OpenRtb, &plan.terms.privacy, config))
            {
                Ok(permit) => {
                    let payload = user.with_body(outbound.body_for(
                        result.seat,
                        &buyer.settings,
                        &self.cookie,
                        tmax,
                    )?);
                    asked.push((index, plan.terms.debug.then(|| payload.clone())));
                    fan_out.add(Call { endpoint: &buyer.bid, payload, permit });
                }
                Err(why) => result.reject(why),
            }
        }
        Ok(asked)
    }

    /// Fills `results` from the replies, and gives the response's currency.
    fn judge<'r>(
        &self,
        plan: &'r Plan<'_>,
        results: &mut [SeatResult<'r>],
        asked: &[Asked],
        replies: &'r [Reply],
        allowed: Duration,
    ) -> &'r str {
        let (terms, config) = (&plan.terms, &self.roster.config);
        let mut answers = Vec::with_capacity(asked.len());
        for ((index, sent), reply) in asked.iter().zip(replies) {
            let result = &mut results[*index];
            let answer = bid_body(reply, allowed).and_then(|body| Answer::read(body, config.limits.nesting));
            result.latency = Some(reply.latency)
                .filter(|_| !answer.as_ref().is_err_and(|why| why.reason == Reason::Throttled));
            result.blames_request =
                reply.result.as_ref().is_ok_and(|answer| answer.status == StatusCode::BAD_REQUEST);
            result.http_call = sent.as_ref().map(|sent| http_call(self.buyer(result), sent, reply));
            match answer {
                Ok(answer) => answers.push((*index, answer)),
                Err(why) => result.reject(why),
            }
        }
        let converter =
            Converter([Some(&terms.rates), terms.use_operator_rates.then_some(&config.currency.rates)]);
        // Of the currencies that the request accepts, the first that the most answers can be given in.
        let unreachable = |to: &&String| {
            answers
                .iter()
                .filter(|(_, answer)| converter.convert(Money::ZERO, &answer.currency, to).is_none())
                .count()
        };
        let currency =
            terms.currencies.iter().min_by_key(unreachable).map_or(crate::auction::USD, String::as_str);
        for (index, answer) in answers {
            let result = &mut results[index];
            let pricing = Pricing {
                slots: &terms.slots,
                seat: result.seat,
                dsp: &self.buyer(result).settings,
                converter,
                currency,
            };
            result.take_bids(answer, &pricing);
        }
        currency
    }

    fn target(&self, plan: &Plan<'_>, results: &mut [SeatResult<'_>]) -> Vec<tokio::task::JoinHandle<()>> {
        let url = [&self.roster.public_url, "/cache"].concat();
        let address = url.split_once("://").map_or("", |(_, address)| address);
        let (host, path) = address.split_at(address.find('/').unwrap_or(0));
        let longest = self.roster.config.openrtb.cache_ttl_seconds;
        let mut writes = Vec::new();
        let store = |entry: CacheEntry| {
            let ttl = Duration::from_secs(
                entry
                    .ttl_seconds
                    .filter(|seconds| *seconds > 0)
                    .map_or(longest, |seconds| seconds.min(longest)),
            );
            // A boxed slice has no spare capacity, which the cache's bound would not see.
            let body = entry.body.into_boxed_slice().into();
            self.worker.state.cache_bid(Cached { is_xml: entry.is_xml, body }, ttl, &mut writes)
        };
        Targeter { terms: &plan.terms, cache: CacheTarget { url: &url, host, path }, store }.decide(results);
        writes
    }

    fn record(&self, plan: &Plan<'_>, results: &[SeatResult<'_>], allowed: Duration) {
        let verdicts = results.iter().map(|result| {
            let (outcome, price) = result.outcome();
            Verdict::counted(self.buyer(result), RequestType::OpenRtb, outcome, price, result.latency)
        });
        let no_ad = if results.iter().any(|result| result.has_won) {
            None
        } else if results.iter().any(|result| result.latency.is_some()) {
            Some(NoAd::NoFill)
        } else {
            Some(NoAd::NoEligibleDsp)
        };
        let id = &plan.terms.id;
        self.worker.record(
            self.roster,
            AuctionRecord {
                request_id: id[..id.floor_char_boundary(512)].to_owned(),
                auction_id: None,
                unix_ms: self.unix_ms,
                // This endpoint takes no key, so its traffic can be no publisher's.
                traffic: Traffic {
                    publisher: Arc::default(),
                    request_type: RequestType::OpenRtb,
                    tag: String::new(),
                    billable: !plan.terms.is_test,
                },
                deadline: allowed,
                duration: self.arrived.elapsed(),
                no_ad,
                verdicts: verdicts.collect(),
            },
        );
    }
}

/// Notes each media type that the DSP does not buy, and refuses it if that leaves nothing.
fn check_media(plan: &Plan<'_>, result: &mut SeatResult<'_>, buyer: &Buyer) -> Result<(), Rejection> {
    let mut buys_something = false;
    for slot in result.seat.imps.iter().map(|(index, _)| &plan.terms.slots[*index]) {
        for media in &slot.media {
            if buyer.settings.buys(*media) {
                buys_something = true;
            } else {
                let text = format!(
                    "imp \"{}\" offers {}, which {} does not buy",
                    excerpt(&slot.id),
                    media.name(),
                    result.seat.name
                );
                result.errors.push(Message::bad_input(text));
            }
        }
    }
    if buys_something {
        Ok(())
    } else {
        Err(Reason::FormatNotOffered.because("no imp offers a media type that this DSP buys"))
    }
}

/// A call as debug shows it. Keys stay out: the header, the URL's query, and any echo in the answer.
fn http_call(buyer: &Buyer, sent: &Payload, reply: &Reply) -> Object<'static> {
    let url = &buyer.settings.bid_url;
    let answer = reply.result.as_ref().ok();
    let mut body = answer
        .and_then(|answer| answer.body.as_ref().ok())
        .map(|body| String::from_utf8_lossy(body).into_owned())
        .unwrap_or_default();
    let query_values =
        url.query_pairs().map(|(_, value)| value.into_owned()).filter(|value| value.len() >= 8);
    for secret in buyer.settings.api_key.iter().map(|key| key.expose().to_owned()).chain(query_values) {
        body = body.replace(&secret, "[hidden]");
    }
    Object::new()
        .with("uri", url[..url::Position::AfterPath].to_owned())
        .with("requestbody", String::from_utf8_lossy(sent.body()).into_owned())
        .with("responsebody", body)
        .with("status", answer.map_or(0, |answer| u64::from(answer.status.as_u16())))
}
