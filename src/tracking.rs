//! After the auction: sealed tokens, and notices to DSPs.

mod address_guard;
mod courier;
mod feedback;
mod links;
mod notice;
mod notifier;
mod secret;
mod token;

pub use courier::Courier;
pub use feedback::{FeedbackBody, FeedbackRoute};
pub use links::{FEEDBACK_PATH, Links, REDIRECT_PATH, VIEW_PATH};
pub use notice::{Notice, NoticeKind};
pub use notifier::Notifier;
pub use secret::secrets_for;
pub use token::{Claim, Sealer};
