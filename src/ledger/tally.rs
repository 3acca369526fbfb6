//! Counts of requests, bids and reasons, summed in memory between flushes. Each worker has its own.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};

use super::totals::{DAY_MS, Group, OUTBID, Totals, day_of, metric};
use crate::auction::{NoAd, Outcome, Reason, RequestType};

/// Publishers choose their tags, so without a limit they could grow the ledger without end.
const TAGS_PER_PUBLISHER_AND_DAY: usize = 200;
const OTHER_TAG: &str = "(other)";
/// Only reached if the ledger is away for days.
const MAX_GROUPS: usize = 100_000;

/// What an auction is counted under.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct Traffic {
    pub publisher: Arc<str>,
    pub request_type: RequestType,
    pub tag: String,
    pub billable: bool,
}

#[derive(Default)]
struct Counts {
    ads: i64,
    no_ads: [i64; NoAd::COUNT],
    dsps: Vec<(Arc<str>, DspCounts)>,
}

#[derive(Default)]
struct DspCounts {
    asked: i64,
    wins: i64,
    outbid: i64,
    rejected: [i64; Reason::COUNT],
}

/// Only the flush ever contends for this lock.
#[derive(Default)]
pub struct Tally(Mutex<HashMap<(i64, Traffic), Counts>>);

impl Tally {
    /// `outcomes` has each DSP, its outcome, and whether it was asked.
    pub fn count<'a>(
        &self,
        traffic: &Traffic,
        now_ms: i64,
        no_ad: Option<NoAd>,
        outcomes: impl Iterator<Item = (&'a Arc<str>, &'a Outcome, bool)>,
    ) {
        let key = (now_ms / DAY_MS, traffic.clone());
        let mut groups = self.0.lock();
        if groups.len() >= MAX_GROUPS && !groups.contains_key(&key) {
            return;
        }
        let counts = groups.entry(key).or_default();
        *no_ad.map_or(&mut counts.ads, |why| &mut counts.no_ads[why as usize]) += 1;
        for (guess, (dsp, outcome, was_asked)) in outcomes.enumerate() {
            // DSPs nearly always come in the same order, so the first guess is right.
            let is_it = |(known, _): &(Arc<str>, DspCounts)| known == dsp;
            let found = counts
                .dsps
                .get(guess)
                .is_some_and(is_it)
                .then_some(guess)
                .or_else(|| counts.dsps.iter().position(is_it));
            let index = found.unwrap_or_else(|| {
                counts.dsps.push((dsp.clone(), DspCounts::default()));
                counts.dsps.len() - 1
            });
            let own = &mut counts.dsps[index].1;
            own.asked += i64::from(was_asked);
            match outcome {
                Outcome::Won => own.wins += 1,
                Outcome::Lost => own.outbid += 1,
                Outcome::NoBid(rejection) => own.rejected[rejection.reason as usize] += 1,
            }
        }
    }
}

#[derive(Default)]
pub struct Tallies {
    workers: Mutex<Vec<Arc<Tally>>>,
    tags: RwLock<TagsOfDay>,
}

#[derive(Default)]
struct TagsOfDay {
    day: i64,
    /// For test traffic, and for live traffic.
    by_publisher: HashMap<Arc<str>, [HashSet<String>; 2]>,
}

impl Tallies {
    pub fn for_worker(&self) -> Arc<Tally> {
        let tally = Arc::<Tally>::default();
        self.workers.lock().push(tally.clone());
        tally
    }

    /// The tag to record: the one given, or a catch-all once the publisher has used too many today.
    pub fn admit_tag(&self, (publisher, is_live): (&Arc<str>, bool), tag: &str, now_ms: i64) -> String {
        let day = now_ms / DAY_MS;
        let is_known = |tags: &TagsOfDay| {
            tags.day == day
                && tags
                    .by_publisher
                    .get(publisher)
                    .is_some_and(|known| known[usize::from(is_live)].contains(tag))
        };
        if tag.is_empty() || is_known(&self.tags.read()) {
            return tag.to_owned();
        }
        let mut tags = self.tags.write();
        if tags.day < day {
            *tags = TagsOfDay { day, ..TagsOfDay::default() };
        }
        let known = &mut tags.by_publisher.entry(publisher.clone()).or_default()[usize::from(is_live)];
        if known.len() < TAGS_PER_PUBLISHER_AND_DAY {
            known.insert(tag.to_owned());
        }
        if known.contains(tag) { tag } else { OTHER_TAG }.to_owned()
    }

    /// Takes all counts out.
    pub(super) fn drain(&self) -> Totals {
        let mut totals = Totals::default();
        let workers = self.workers.lock().clone();
        for ((day, traffic), counts) in workers.iter().flat_map(|tally| std::mem::take(&mut *tally.0.lock()))
        {
            let group = |dsp: &str| Group {
                day: day_of(day * DAY_MS),
                publisher: traffic.publisher.to_string(),
                dsp: dsp.into(),
                request_type: traffic.request_type.code().into(),
                tag: traffic.tag.clone(),
                billable: traffic.billable,
            };
            let requests = counts.ads + counts.no_ads.iter().sum::<i64>();
            let no_ads =
                NoAd::ALL.map(|why| ([metric::NO_AD, why.code()].concat(), counts.no_ads[why as usize]));
            totals.add(
                group(""),
                [(metric::REQUESTS.into(), requests), (metric::ADS.into(), counts.ads)]
                    .into_iter()
                    .chain(no_ads),
            );
            for (dsp, own) in &counts.dsps {
                let plain = [
                    (metric::ASKED, own.asked),
                    (metric::BIDS, own.wins + own.outbid),
                    (metric::WINS, own.wins),
                ];
                let lost = Reason::ALL
                    .map(|reason| (reason.code(), own.rejected[reason as usize]))
                    .into_iter()
                    .chain([(OUTBID, own.outbid)]);
                let lost = lost.map(|(reason, count)| ([metric::LOST, reason].concat(), count));
                totals.add(
                    group(dsp),
                    plain.map(|(name, count)| (name.to_owned(), count)).into_iter().chain(lost),
                );
            }
        }
        totals
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn tags_past_the_daily_limit_share_one_name() {
        let (tallies, app) = (Tallies::default(), Arc::from("app"));
        for index in 0..TAGS_PER_PUBLISHER_AND_DAY {
            assert_eq!(tallies.admit_tag((&app, true), &index.to_string(), 0), index.to_string());
        }
        assert_eq!(tallies.admit_tag((&app, true), "one more", 0), OTHER_TAG);
        assert_eq!(tallies.admit_tag((&app, true), "7", 0), "7");
        assert_eq!(tallies.admit_tag((&app, false), "one more", 0), "one more");
        assert_eq!(tallies.admit_tag((&Arc::from("other app"), true), "one more", 0), "one more");
        assert_eq!(tallies.admit_tag((&app, true), "one more", DAY_MS), "one more");
    }
}
