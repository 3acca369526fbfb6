//! A chat auction, from pacing to the winner.

use std::borrow::Cow;
use std::cell::LazyCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::award::Award;
use super::record::Verdict;
use super::reply::{admit, render_body};
use super::{AuctionRecord, Buyer, Entry, Publisher, Roster, Worker, call_limits, closing_time, honest_tmax};
use crate::auction::{Converter, NoAd, Outcome, Reason, Rejection, rank};
use crate::bidder::{Call, FanOut, Payload, Permit};
use crate::chat::{
    self, AdFormat, AdRequest, Bid, Creative, Identity, Rules, ServedAd, Solicitation, Visitor,
};
use crate::config::{MediaType, Protocol};
use crate::ledger::Traffic;
use crate::openrtb::{NativeTerms, native_request};
use crate::privacy::Policy;
use crate::rate_window::RateStatus;
use crate::state::{ChatKey, Pacing, SharedLimit, Turn, settle};

pub struct ChatAuction<'a> {
    pub worker: &'a Worker,
    pub roster: &'a Roster,
    pub publisher: &'a Publisher,
    pub request: &'a AdRequest<'a>,
    pub request_id: &'a str,
    /// Always Gavel's own. It is also the request id if the publisher gave none.
    pub auction_id: &'a str,
    pub arrived: Instant,
    pub unix_ms: i64,
}

pub struct ChatResult {
    pub ad: Result<ServedAd, NoAd>,
    pub record: Arc<AuctionRecord>,
}

impl<'a> ChatAuction<'a> {
    /// Gives the shared rate limit's status if Redis counted it, and no result if it was exceeded.
    pub async fn run(
        &self,
        visitor: Visitor,
        limit: Option<SharedLimit<'_>>,
    ) -> (Option<RateStatus>, Option<ChatResult>) {
        let request = self.request;
        let is_too_early = request.conversation.as_ref().is_some_and(|chat| chat.turn < request.ad_offset);
        let pacing = request.conversation.as_ref().map(|chat| Pacing {
            key: ChatKey::new(&self.publisher.id, chat.chat_id, request.production),
            max_frequency: request.max_frequency,
            wants_ad: !is_too_early,
        });
        let (rate, turn) = self.worker.state.begin(limit, pacing, self.deadline()).await;
        if rate.is_some_and(|rate| !rate.is_allowed()) {
            return (rate, None);
        }
        let tag = self.worker.node.ledger.tallies.admit_tag(
            (&self.publisher.id, request.production),
            request.experiment_tag.as_deref().unwrap_or_default(),
            self.unix_ms,
        );
        let traffic = Traffic {
            publisher: self.publisher.id.clone(),
            request_type: request.kind(),
            tag,
            billable: request.production,
        };
        let (ad, verdicts) = match turn {
            _ if is_too_early => (Err(NoAd::AdOffset), Vec::new()),
            Some(Turn { is_capped: true, .. }) => (Err(NoAd::FrequencyCapped), Vec::new()),
            turn => self.hold(visitor, turn, &traffic).await,
        };
        let record = self.worker.record(
            self.roster,
            AuctionRecord {
                request_id: self.request_id.to_owned(),
                auction_id: (self.auction_id != self.request_id).then(|| self.auction_id.to_owned()),
                unix_ms: self.unix_ms,
                traffic,
                deadline: self.allowed(),
                duration: self.arrived.elapsed(),
                no_ad: ad.as_ref().err().copied(),
                verdicts,
            },
        );
        (rate, Some(ChatResult { ad, record }))
    }

    fn allowed(&self) -> Duration {
        self.publisher.timeouts.bidding(self.request.kind())
    }

    fn deadline(&self) -> Instant {
        closing_time(self.arrived, self.allowed())
    }

    fn rules(&self) -> Rules<'a> {
        Rules::new(self.request, &self.roster.config, self.publisher.floor, &self.publisher.blocked_domains)
    }

    async fn hold(
        &self,
        mut visitor: Visitor,
        turn: Option<Turn<'_>>,
        traffic: &Traffic,
    ) -> (Result<ServedAd, NoAd>, Vec<Verdict>) {
        let privacy = Policy::new(self.request.signals(), self.roster.config.privacy.enforce_tcf);
        if privacy.anonymous {
            visitor.coarsen();
        }
        let user = Payload::new(Vec::new(), Some(visitor.address), Some(visitor.user_agent.clone()));
        let (ads_before, kept_back) = turn.as_ref().map_or((0, Duration::ZERO), |turn| {
            (turn.ads_before, self.worker.state.time_to_settle(self.allowed()))
        });
        let close = self.deadline() - kept_back;
        let (fan_out, refusals) = self.solicit(&visitor, &user, &privacy, ads_before, close);
        let mut replies = fan_out.run(close).await.into_iter();

        let (rules, converter) = (self.rules(), Converter([None, Some(&self.roster.config.currency.rates)]));
        let mut entries = Vec::with_capacity(refusals.len());
        for (buyer, refusal) in self.publisher.buyers.iter().zip(refusals) {
            entries.extend(match refusal {
                Some(why) => Some(Entry::not_asked(buyer, why)),
                None => {
                    replies.next().map(|reply| Entry::read(buyer, &reply, self.allowed(), rules, converter))
                }
            });
        }
        let winner = self.pick_winner(&mut entries, &user).await;
        let award = Award { auction: self, traffic, privacy: &privacy };
        let ad = winner.and_then(|index| award.serve(&mut entries[index])).ok_or_else(|| why_no_ad(&entries));
        award.notify(&entries, winner);
        if let Some(write) = turn.and_then(|turn| turn.end(ad.is_ok())) {
            let has_rendered = entries.iter().any(|entry| entry.render.is_some());
            let render_time = if has_rendered { self.publisher.timeouts.render } else { Duration::ZERO };
            settle([write], self.deadline() + render_time).await;
        }
        let verdicts = entries.into_iter().enumerate().map(|(index, entry)| {
            let price = entry.price();
            let outcome = match entry.result {
                Ok(_) if winner == Some(index) => Outcome::Won,
                Ok(_) => Outcome::Lost,
                Err(refusal) => Outcome::NoBid(refusal.rejection),
            };
            Verdict {
                render: entry.render,
                ..Verdict::counted(entry.buyer, traffic.request_type, outcome, price, entry.latency)
            }
        });
        (ad, verdicts.collect())
    }

    /// Prepares a call to each DSP that may be asked, and gives the reason for each that may not.
    fn solicit(
        &self,
        visitor: &Visitor,
        user: &Payload,
        privacy: &Policy,
        ads_before: u32,
        close: Instant,
    ) -> (FanOut<'a>, Vec<Option<Rejection>>) {
        let (request, publisher, config) = (self.request, self.publisher, &self.roster.config);
        let shown = |id: &'a str| {
            if privacy.anonymous {
                Cow::Owned(format!("{:032x}", rand::random::<u128>()))
            } else {
                Cow::Borrowed(id)
            }
        };
        let identity = Identity {
            user_id: shown(request.user_id),
            chat_id: request.conversation.as_ref().map(|chat| shown(chat.chat_id)),
            // A publisher's request id may well hold its user's id.
            request_id: if privacy.anonymous { self.auction_id } else { self.request_id },
        };
        let offer = Solicitation { request, visitor, identity, ads_before, mask_pii: publisher.mask_pii };
        // Each protocol's body is made at most once, and only if a DSP needs it.
        let for_chat = LazyCell::new(|| user.with_body(offer.chat_body()));
        let for_openrtb = LazyCell::new(|| {
            let terms = NativeTerms {
                auction_id: self.auction_id,
                publisher_id: &publisher.id,
                exchange_domain: &self.roster.domain,
                floor: publisher.floor,
                blocked_domains: &publisher.blocked_domains,
                tmax: honest_tmax(config, close),
                is_anonymous: privacy.anonymous,
            };
            user.with_body(native_request(&offer, &terms))
        });
        let mut fan_out = FanOut::new(
            &self.worker.pools,
            call_limits(config, self.roster.patience.bidding(request.kind())),
            publisher.buyers.len(),
        );
        let mut ask = |buyer: &Arc<Buyer>| {
            let permit = self.admit(buyer, privacy)?;
            let payload =
                Rc::clone(if buyer.settings.protocol == Protocol::Chat { &for_chat } else { &for_openrtb });
            fan_out.add(Call { endpoint: &buyer.bid, payload, permit });
            Ok(())
        };
        let refusals = publisher.buyers.iter().map(|buyer| ask(buyer).err()).collect();
        (fan_out, refusals)
    }

    fn admit(&self, buyer: &Buyer, privacy: &Policy) -> Result<Permit, Rejection> {
        match buyer.settings.protocol {
            Protocol::Chat if privacy.coppa && self.request.conversation.is_some() => {
                Err(Reason::PrivacyBlocked.because("COPPA applies, so no chat text may leave the exchange"))
            }
            Protocol::OpenRtb if !self.request.formats.contains(&AdFormat::Message) => {
                Err(Reason::FormatNotOffered
                    .because("OpenRTB DSPs buy only sponsored_message, which was not offered"))
            }
            Protocol::OpenRtb if !buyer.settings.buys(MediaType::Native) => Err(Reason::FormatNotOffered
                .because("chat ads are native, which is not among this DSP's media_types")),
            _ => admit(buyer, self.request.kind(), privacy, &self.roster.config),
        }
    }

    /// The best bid that has a creative, or can render one in the time that all render calls share.
    async fn pick_winner(&self, entries: &mut [Entry<'a>], user: &Payload) -> Option<usize> {
        let mut order: Vec<_> = (0..entries.len()).filter(|index| entries[*index].result.is_ok()).collect();
        rank(&mut order, |index| entries[*index].price());
        let mut render_deadline = None;
        for index in order {
            let entry = &mut entries[index];
            if let Ok(bid @ Bid { creative: None, .. }) = &mut entry.result {
                let began = Instant::now();
                let deadline =
                    *render_deadline.get_or_insert(closing_time(began, self.publisher.timeouts.render));
                let rendered = Box::pin(self.render(entry.buyer, bid, user, deadline)).await;
                entry.render = Some((began - self.arrived, began.elapsed()));
                match rendered {
                    Ok(creative) => bid.creative = Some(creative),
                    Err(rejection) => {
                        entry.reject(rejection);
                        continue;
                    }
                }
            }
            return Some(index);
        }
        None
    }

    async fn render(
        &self,
        buyer: &Buyer,
        bid: &Bid,
        user: &Payload,
        deadline: Instant,
    ) -> Result<Box<Creative>, Rejection> {
        if Instant::now() >= deadline {
            return Err(Reason::RenderTimeout
                .because("render: not called, since higher bids used up the render timeout"));
        }
        let endpoint = buyer
            .render
            .as_ref()
            .ok_or_else(|| Reason::RenderUnavailable.because("this DSP has no render_url"))?;
        let permit = buyer
            .gate
            .admit_render(self.roster.config.dsp_calls.throttle)
            .map_err(|closed| Reason::Throttled.because(format!("render: {}", closed.detail())))?;
        let allowed = self.publisher.timeouts.render;
        let mut fan_out =
            FanOut::new(&self.worker.pools, call_limits(&self.roster.config, self.roster.patience.render), 1);
        let payload =
            user.with_body(chat::render_request(&bid.dsp_bid_id, bid.price, self.request.production));
        fan_out.add(Call { endpoint, payload, permit });
        let reply = fan_out.run(deadline).await.swap_remove(0);
        buyer.metrics.render_seconds.observe(reply.latency.as_secs_f64());
        chat::read_render(
            render_body(&reply, allowed)?,
            &Rules { grandfathered: buyer.settings.grandfathered, ..self.rules() },
        )
    }
}

fn why_no_ad(entries: &[Entry<'_>]) -> NoAd {
    if entries.iter().any(|entry| entry.render.is_some()) {
        NoAd::RenderFailed
    } else if entries.iter().any(|entry| entry.latency.is_some()) {
        NoAd::NoFill
    } else {
        NoAd::NoEligibleDsp
    }
}
