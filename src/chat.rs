//! The chat protocol: what publishers send, what DSPs get and answer, and what is served. No I/O.

mod ad_data;
mod answer;
mod creative;
mod dsp_request;
mod history;
mod request;
mod served;
mod validate;
mod visitor;

pub use ad_data::{AdData, BidAnswer, CardData, Placement, RenderAnswer};
pub use answer::{Bid, Refusal, read_bid, read_render};
pub use creative::{AdFormat, Creative};
pub use dsp_request::{Identity, Solicitation, render_request};
pub use request::{AdRequest, AdRequestBody};
pub use served::{DspReport, ServedAd};
pub use validate::{MAX_BID_ID_BYTES, MAX_URL_BYTES, Rules};
pub use visitor::{Device, Place, Visitor};
