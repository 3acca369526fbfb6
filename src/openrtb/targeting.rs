//! Picks each imp's winner, and gives bids their ad-server keys and cache entries.

use super::answer::ValidBid;
use super::granularity::Granularity;
use super::plan::Terms;
use super::response::SeatResult;
use super::validate::require;
use super::view::{Cache, CacheOptions, RequestPrebid};
use crate::auction::rank;
use crate::config::MediaType;
use crate::json::{FieldError, Json, Object};

/// Ad servers cut keys at this length.
const MAX_KEY_CHARS: usize = 20;

pub struct Targeting {
    granularity: Granularity,
    by_media: Vec<(MediaType, Granularity)>,
    include_winners: bool,
    include_bidder_keys: bool,
    include_format: bool,
    prefer_deals: bool,
    cache: Cache,
}

impl Targeting {
    pub fn read(prebid: &RequestPrebid<'_>, request: &Json<'_>) -> Result<Option<Self>, FieldError> {
        let asks_for_something =
            prebid.cache.is_none_or(|cache| cache.bids.is_some() || cache.vastxml.is_some());
        require(asks_for_something, "cache", "needs \"bids\" or \"vastxml\"; add one, or remove cache")?;
        let Some((view, tree)) = prebid.targeting.as_ref().zip(request.at(&["ext", "prebid", "targeting"]))
        else {
            return Ok(None);
        };
        let (include_winners, include_bidder_keys) =
            (view.includewinners.unwrap_or(true), view.includebidderkeys.unwrap_or(true));
        require(
            include_winners || include_bidder_keys,
            "targeting",
            "needs includewinners or includebidderkeys to be true; for no keys, remove targeting",
        )?;
        let granularity_at = |path: &[&str]| {
            tree.at(path)
                .map(Granularity::read)
                .transpose()
                .map_err(|error| error.within(&path.join(".")).within("targeting"))
        };
        let mut by_media = Vec::new();
        for media in MediaType::ALL {
            by_media.extend(
                granularity_at(&["mediatypepricegranularity", media.name()])?
                    .map(|granularity| (media, granularity)),
            );
        }
        Ok(Some(Self {
            granularity: granularity_at(&["pricegranularity"])?.unwrap_or_default(),
            by_media,
            include_winners,
            include_bidder_keys,
            include_format: view.includeformat.unwrap_or(false),
            prefer_deals: view.preferdeals.unwrap_or(false),
            cache: prebid.cache.unwrap_or_default(),
        }))
    }

    pub fn caches(&self) -> bool {
        self.cache.bids.is_some() || self.cache.vastxml.is_some()
    }
}

pub struct CacheEntry {
    pub is_xml: bool,
    pub body: Vec<u8>,
    pub ttl_seconds: Option<u64>,
}

/// Where cached bids are fetched from.
pub struct CacheTarget<'a> {
    pub url: &'a str,
    pub host: &'a str,
    pub path: &'a str,
}

pub struct Targeter<'a, Store> {
    pub terms: &'a Terms,
    pub cache: CacheTarget<'a>,
    /// Keeps an entry and gives its UUID, or nothing if there is no room.
    pub store: Store,
}

impl<Store: FnMut(CacheEntry) -> Option<String>> Targeter<'_, Store> {
    pub fn decide(&mut self, results: &mut [SeatResult<'_>]) {
        let prefer_deals = self.terms.targeting.as_ref().is_some_and(|targeting| targeting.prefer_deals);
        let mut order: Vec<_> = (results.iter().enumerate())
            .flat_map(|(seat, result)| {
                result.bids.iter().enumerate().map(move |(index, bid)| (seat, index, bid))
            })
            .map(|(seat, index, bid)| {
                (seat, index, (bid.slot, prefer_deals && bid.deal.is_some(), bid.price))
            })
            .collect();
        rank(&mut order, |(_, _, worth)| *worth);
        for slot_bids in order.chunk_by(|(_, _, a), (_, _, b)| a.0 == b.0) {
            let mut has_keys = vec![false; results.len()];
            for (place, &(seat, index, _)) in slot_bids.iter().enumerate() {
                let result = &mut results[seat];
                result.has_won |= place == 0;
                // Only a seat's best bid on an imp gets keys.
                if let Some(targeting) =
                    self.terms.targeting.as_ref().filter(|_| !std::mem::replace(&mut has_keys[seat], true))
                {
                    self.target(targeting, &mut result.bids[index], &result.seat.name, place == 0);
                }
            }
        }
    }

    fn target(&mut self, targeting: &Targeting, bid: &mut ValidBid<'_>, seat: &str, is_winner: bool) {
        let plain_keys = is_winner && targeting.include_winners;
        if !plain_keys && !targeting.include_bidder_keys {
            return;
        }
        let granularity = targeting
            .by_media
            .iter()
            .find(|(media, _)| *media == bid.media)
            .map_or(&targeting.granularity, |(_, own)| own);
        let mut values = vec![("hb_bidder", seat.to_owned()), ("hb_pb", granularity.bucket(bid.price))];
        values.extend(bid.size.map(|(width, height)| ("hb_size", format!("{width}x{height}"))));
        values.extend(bid.deal.clone().map(|deal| ("hb_deal", deal)));
        values.extend(targeting.include_format.then(|| ("hb_format", bid.media.name().to_owned())));
        values.extend(self.terms.is_app.then(|| ("hb_env", "mobile-app".to_owned())));
        self.cache_bid(targeting.cache, bid, &mut values);

        let mut keys = Object::new();
        for (key, value) in values {
            if plain_keys {
                keys.set(key, value.clone());
            }
            if targeting.include_bidder_keys {
                let mut own_key = [key, "_", seat].concat();
                own_key.truncate(
                    own_key.char_indices().nth(MAX_KEY_CHARS).map_or(own_key.len(), |(end, _)| end),
                );
                keys.set(own_key, value);
            }
        }
        bid.prebid.set("targeting", keys);
    }

    fn cache_bid(&mut self, cache: Cache, bid: &mut ValidBid<'_>, values: &mut Vec<(&'static str, String)>) {
        let as_json = cache.bids.map(|options| {
            let body = bid.body.clone().with("price", Json::number(bid.price)).to_bytes();
            ("hb_cache_id", "bids", options, false, body)
        });
        let wants_vast = cache.vastxml.filter(|_| bid.media == MediaType::Video);
        let as_vast = wants_vast.and_then(|options| {
            Some(("hb_uuid", "vastXml", options, true, vast_of(&bid.body)?.into_bytes()))
        });
        let mut details = Object::new();
        for (key, name, CacheOptions { ttlseconds, return_creative }, is_xml, body) in
            as_json.into_iter().chain(as_vast)
        {
            let Some(uuid) = (self.store)(CacheEntry { is_xml, body, ttl_seconds: ttlseconds }) else {
                continue;
            };
            details.set(
                name,
                Object::new()
                    .with("url", format!("{}?uuid={uuid}", self.cache.url))
                    .with("cacheId", uuid.clone()),
            );
            values.push((key, uuid));
            if return_creative == Some(false) {
                bid.body.remove("adm");
            }
        }
        if !details.is_empty() {
            values.extend([
                ("hb_cache_host", self.cache.host.to_owned()),
                ("hb_cache_path", self.cache.path.to_owned()),
            ]);
            bid.prebid.set("cache", details);
        }
    }
}

/// The bid's own VAST, or a wrapper around the URL that serves it.
fn vast_of(bid: &Object<'_>) -> Option<String> {
    bid.text("adm").map(str::to_owned).or_else(|| {
        // '>' is the only character that could end the CDATA section.
        let url = bid.text("nurl")?.replace('>', "%3E");
        Some(format!(
            "<VAST version=\"3.0\"><Ad><Wrapper><AdSystem>Gavel</AdSystem><VASTAdTagURI><![CDATA[{url}]]></VASTAdTagURI>\
             <Impression></Impression><Creatives></Creatives></Wrapper></Ad></VAST>"
        ))
    })
}
