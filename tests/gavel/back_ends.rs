//! One suite for each kind of store, run against both of its back ends.

mod ledger;
mod state;

use crate::support::Service;

macro_rules! against_both {
    ($suite:ident, $local:ident, $shared:ident, $needs:literal: $($test:ident),* $(,)?) => {
        mod $local {
            $(#[tokio::test]
            async fn $test() {
                super::$suite::$test(None).await;
            })*
        }

        mod $shared {
            $(#[tokio::test]
            #[ignore = $needs]
            async fn $test() {
                super::$suite::$test(Some(&super::Service::$shared().await)).await;
            })*
        }
    };
}

against_both! {
    ledger, sqlite, postgres, "needs PostgreSQL":
    each_event_counts_once,
    test_traffic_is_never_billed,
    revenue_and_commission_add_up_to_spend,
    reports_group_filter_and_export,
    a_billing_notice_is_retried_until_it_arrives,
    sigkill_loses_no_acknowledged_impression_or_notice,
    old_events_roll_up_into_unchanged_totals,
}

against_both! {
    state, memory, redis, "needs Redis":
    ads_are_counted_for_each_publisher_and_chat,
    pacing_allows_one_ad_in_so_many_requests,
    pacing_holds_under_concurrent_requests,
    a_key_is_held_to_its_rate_limit,
    a_cached_bid_can_be_fetched,
}
