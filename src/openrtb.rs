//! OpenRTB: the Prebid Server endpoint, and OpenRTB buyers in chat auctions. No I/O.

mod answer;
mod chat_answer;
mod chat_request;
mod cookie;
mod granularity;
mod implicit;
mod macros;
mod native_request;
mod outbound;
mod plan;
mod response;
mod response_schema;
mod scrub;
mod seats;
mod stored;
mod supply_chain;
mod sync;
mod targeting;
mod validate;
mod view;

pub use answer::{Answer, Pricing};
pub use chat_answer::{NativeBid, Notices, read_native_bids};
pub use chat_request::{NativeTerms, native_request};
pub use cookie::Uids;
pub use implicit::HttpFacts;
pub use macros::MacroValues;
pub use outbound::Outbound;
pub use plan::{Plan, Setting};
pub use response::{Message, Response, SeatResult};
pub use response_schema::BidResponse;
pub use stored::StoredRequests;
pub use sync::{SyncRequest, SyncResponse};
pub use targeting::{CacheEntry, CacheTarget, Targeter};
pub use view::BidRequest;
