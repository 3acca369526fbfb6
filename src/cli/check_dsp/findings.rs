//! What `gavel check-dsp` found, and how to fix it.

use std::fmt;
use std::process::ExitCode;
use std::time::Duration;

use serde::Serialize;

use crate::auction::{Money, Reason};
use crate::exchange::Entry;
use crate::telemetry::millis;

#[derive(Serialize)]
pub struct Findings {
    verdict: Verdict,
    checks: Vec<Finding>,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
enum Verdict {
    Pass,
    Fail,
    /// No bid came, so no rule was tested.
    Unproven,
    Skipped,
}

#[derive(Serialize)]
pub struct Finding {
    name: &'static str,
    result: Verdict,
    price: Option<Money>,
    no_bid_reason: Option<Reason>,
    detail: Option<String>,
    fix: Option<&'static str>,
    #[serde(flatten)]
    bid: Option<Timing>,
    render: Option<Timing>,
}

#[derive(Clone, Copy, Serialize)]
pub struct Timing {
    latency_ms: f64,
    deadline_ms: f64,
}

impl Timing {
    pub fn new(latency: Duration, deadline: Duration) -> Self {
        Self { latency_ms: millis(latency), deadline_ms: millis(deadline) }
    }
}

impl Finding {
    pub fn skipped(name: &'static str, why: &str) -> Self {
        Self {
            name,
            result: Verdict::Skipped,
            price: None,
            no_bid_reason: None,
            detail: Some(why.into()),
            fix: None,
            bid: None,
            render: None,
        }
    }

    pub fn new(name: &'static str, entry: &Entry<'_>, bid: Timing, render: Option<Timing>) -> Self {
        // An auction would take an OpenRTB DSP's valid bid and drop its invalid ones. A check reports them.
        let others = entry
            .other_bids
            .iter()
            .filter_map(|other| other.result.as_ref().err())
            .filter(|refusal| refusal.rejection.reason != Reason::Declined);
        let rejection =
            others.into_iter().chain(entry.result.as_ref().err()).next().map(|refusal| &refusal.rejection);
        let reason = rejection.map(|rejection| rejection.reason);
        let result = match reason {
            None => Verdict::Pass,
            Some(Reason::Declined) => Verdict::Unproven,
            Some(_) => Verdict::Fail,
        };
        let detail = rejection.map(|rejection| rejection.detail.to_string());
        Self {
            name,
            result,
            price: entry.price(),
            no_bid_reason: reason,
            detail,
            fix: reason.and_then(fix),
            bid: Some(bid),
            render,
        }
    }
}

fn fix(reason: Reason) -> Option<&'static str> {
    Some(match reason {
        Reason::Timeout => {
            "Answer before the deadline. If the creative takes long, bid without it and supply it in the render step."
        }
        Reason::ConnectionError => {
            "Check the URL, that the server is up, and that its certificate is valid for that name."
        }
        Reason::HttpError => "Answer 200, or 204 to decline. If the status is 401, check --api-key.",
        Reason::InvalidResponse => "Answer with JSON in the protocol's shape, within the size limit.",
        Reason::InvalidBid => "Send the price as a JSON number in CPM dollars, with an id that is not empty.",
        Reason::OpenerMissingAdData => "Put the creative in the bid on openers, or decline them.",
        Reason::RenderUnavailable => {
            "Put the creative in the bid, or give a chat DSP's render endpoint with --render-url."
        }
        Reason::InvalidAdData => {
            "Correct the field that is named. /schemas/bid-answer.json on any Gavel describes a valid creative."
        }
        Reason::FormatNotOffered => "Bid only in a format that the request's ad_formats lists, or decline.",
        Reason::MissingPlacement => "Say whether the card is an image card or a text card.",
        Reason::InvalidImageBid => "Add the image, or send a text card with a logo.",
        Reason::InvalidTextBid => "Add the logo, or send an image card with an image.",
        Reason::ImageDisabled => "When images are off, send a text card with a logo, or decline.",
        Reason::HeadlineTooLong => {
            "Read the request's headline limit, and shorten the headline to it. It counts characters, not bytes."
        }
        Reason::RenderFailed => {
            "Answer the render call with 200 and {\"data\": {the creative}} for the bidId that you gave."
        }
        Reason::RenderTimeout => {
            "Answer the render call before its deadline, or put the creative in the bid."
        }
        Reason::Declined
        | Reason::BlockedAdvertiser
        | Reason::BelowFloor
        | Reason::Throttled
        | Reason::PrivacyBlocked => return None,
    })
}

impl Findings {
    pub fn new(checks: Vec<Finding>) -> Self {
        let worst = [Verdict::Fail, Verdict::Pass]
            .into_iter()
            .find(|verdict| checks.iter().any(|check| check.result == *verdict));
        Self { verdict: worst.unwrap_or(Verdict::Unproven), checks }
    }

    pub fn exit_code(&self) -> ExitCode {
        match self.verdict {
            Verdict::Pass => ExitCode::SUCCESS,
            Verdict::Fail => ExitCode::FAILURE,
            Verdict::Unproven | Verdict::Skipped => ExitCode::from(3),
        }
    }
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let label = match self.result {
            Verdict::Pass => "pass",
            Verdict::Fail => "FAIL",
            Verdict::Unproven => "no bid",
            Verdict::Skipped => "skip",
        };
        let timed = |what: &str, timing: Timing| {
            format!("{what} {:.0} of {:.0} ms", timing.latency_ms, timing.deadline_ms)
        };
        let facts = [
            self.price.map(|price| format!("${price}")),
            self.bid.map(|bid| timed("answered in", bid)),
            self.render.map(|render| timed("rendered in", render)),
        ];
        writeln!(
            f,
            "{label:<7} {:<15} {}",
            self.name,
            facts.into_iter().flatten().collect::<Vec<_>>().join(", ")
        )?;
        if let Some(detail) = &self.detail {
            writeln!(
                f,
                "        {}{detail}",
                self.no_bid_reason.map(|reason| format!("{}: ", reason.code())).unwrap_or_default()
            )?;
        }
        self.fix.map_or(Ok(()), |fix| writeln!(f, "        fix: {fix}"))
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.checks.iter().try_for_each(|check| check.fmt(f))?;
        let count = |verdict| self.checks.iter().filter(|check| check.result == verdict).count();
        match self.verdict {
            Verdict::Fail => writeln!(
                f,
                "\nFAILED: {} of {} checks broke a rule.",
                count(Verdict::Fail),
                self.checks.len()
            ),
            Verdict::Pass => writeln!(
                f,
                "\nPassed: {} valid bids, {} declined, no rule broken.",
                count(Verdict::Pass),
                count(Verdict::Unproven)
            ),
            Verdict::Unproven | Verdict::Skipped => writeln!(
                f,
                "\nUnproven: the DSP never bid, so no creative was checked. Try --message with a topic that it buys."
            ),
        }
    }
}
