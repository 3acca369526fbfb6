//! The order in which bids may win.

use rand::seq::SliceRandom;

/// Sorts best first. Equal bids come in random order, so a DSP's place in the config earns it nothing.
pub fn rank<T, K: Ord>(bids: &mut [T], worth: impl Fn(&T) -> K) {
    bids.sort_unstable_by_key(|bid| std::cmp::Reverse(worth(bid)));
    for tied in bids.chunk_by_mut(|a, b| worth(a) == worth(b)).filter(|tied| tied.len() > 1) {
        tied.shuffle(&mut rand::rng());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ties_are_fair_and_a_lower_bid_never_leads() {
        let mut wins = [0; 4];
        for _ in 0..3000 {
            let mut bids = [(0, 5), (1, 4), (2, 5), (3, 5)];
            rank(&mut bids, |bid| bid.1);
            wins[bids[0].0] += 1;
        }
        assert_eq!(wins[1], 0);
        // Each of three expects 1,000; 800 is more than seven standard deviations away.
        assert!([0, 2, 3].iter().all(|&bidder| wins[bidder] > 800), "{wins:?}");
    }
}
