//! Turns a request body into what the auction needs: who is asked, for what, and on what terms.

use super::implicit::{self, HttpFacts};
use super::seats::{Names, Seat, Seating, entry_for};
use super::targeting::Targeting;
use super::validate::{require, validate};
use super::view::{BidRequest, Imp, RequestPrebid};
use super::{StoredRequests, native_request};
use crate::auction::{Money, RateTable, Ratio, USD};
use crate::config::{Config, MediaType};
use crate::json::{self, FieldError, Json, NumberText, Object, excerpt};
use crate::privacy::{Policy, Signals};

/// Parts of `ext.prebid` that change an auction in Prebid Server and do nothing here.
const UNSUPPORTED: [&str; 6] = [
    "bidderconfig",
    "biddercontrols",
    "multibid",
    "bidadjustments",
    "adservertargeting",
    "alternatebiddercodes",
];

/// What the operator has set up.
pub struct Setting<'a> {
    pub config: &'a Config,
    pub stored: &'a StoredRequests,
}

pub struct Plan<'a> {
    pub terms: Terms,
    pub seats: Vec<Seat<'a>>,
    pub names: Names<'a>,
    /// The request as resolved, before anything was removed. Only in debug.
    pub resolved: Option<Json<'a>>,
    pub warnings: Vec<String>,
}

/// The request's settings, owned, so that its tree can be changed while they are in use.
pub struct Terms {
    pub id: String,
    pub tmax: Option<u64>,
    pub is_test: bool,
    pub debug: bool,
    pub is_app: bool,
    pub seller_id: Option<String>,
    pub return_all_bid_status: bool,
    pub currencies: Vec<String>,
    pub rates: RateTable,
    pub use_operator_rates: bool,
    pub slots: Vec<Slot>,
    pub targeting: Option<Targeting>,
    pub privacy: Policy,
    pub buyer_uids: Vec<(String, String)>,
    /// Id sources that only the listed bidders may see.
    pub eid_permissions: Vec<(String, Vec<String>)>,
    adjustments: Vec<(String, Ratio)>,
}

/// One imp, as its bids are judged.
pub struct Slot {
    pub id: String,
    pub media: Vec<MediaType>,
    pub floor: Floor,
    pub deals: Vec<(String, Floor)>,
    pub is_private: bool,
}

pub struct Floor {
    pub price: Money,
    pub currency: String,
}

impl<'a> Plan<'a> {
    /// Resolves `tree` in place and takes the bidders' params out of it.
    pub fn new(
        tree: &mut Json<'a>,
        facts: &HttpFacts<'a>,
        setting: &Setting<'a>,
    ) -> Result<Self, FieldError> {
        let limits = &setting.config.limits;
        setting.stored.resolve(tree, limits.imps)?;
        if let Some(request) = tree.as_object_mut() {
            implicit::fill(request, facts);
        }
        let request: BidRequest<'_> = json::read(tree)?;
        validate(&request, tree)?;
        let no_extensions = RequestPrebid::default();
        let prebid = request.ext.as_ref().and_then(|ext| ext.prebid.as_ref()).unwrap_or(&no_extensions);
        let too_many = format!("has more than {} entries; send fewer", limits.bidders);
        require(prebid.aliases.len() <= limits.bidders, "ext.prebid.aliases", &too_many)?;
        let names = Names::new(&setting.config.dsps, &prebid.aliases)?;
        let terms = Terms::new(&request, prebid, tree, setting.config)?;
        let mut warnings: Vec<_> =
            (UNSUPPORTED.iter().filter(|key| tree.at(&["ext", "prebid", key]).is_some()))
                .map(|key| format!("request.ext.prebid.{key} is not supported and was ignored"))
                .collect();

        for (index, imp) in imps_of(tree).iter_mut().enumerate() {
            if let Some(native) = imp.as_object_mut().and_then(|imp| imp.object_mut("native")) {
                number_assets(native, limits.nesting)
                    .map_err(|error| error.within("native.request").within_item("imp", index))?;
            }
        }
        let resolved = terms.debug.then(|| tree.clone());
        let mut seating = Seating::take_from(imps_of(tree), &names, limits.bidders)?;
        for seat in &mut seating.seats {
            seat.adjustment = entry_for(&terms.adjustments, &seat.name).copied().unwrap_or(Ratio::ONE);
        }
        let means_something =
            |(name, _): &(String, String)| names.is_bidder(name) || seating.is_unknown(name);
        if let Some((name, _)) =
            terms.buyer_uids.first().filter(|_| !terms.buyer_uids.iter().any(means_something))
        {
            let error = FieldError::new(
                excerpt(name),
                "is not a known bidder or alias; key each id by its bidder's name",
            );
            return Err(error.within("user.ext.prebid.buyeruids"));
        }
        warnings.extend(seating.unknown.into_iter().map(|(_, why)| format!("{why}, so it was not asked")));
        Ok(Self { terms, seats: seating.seats, names, resolved, warnings })
    }
}

fn imps_of<'t, 'a>(tree: &'t mut Json<'a>) -> &'t mut [Json<'a>] {
    tree.as_object_mut()
        .and_then(|root| root.get_mut("imp")?.as_array_mut())
        .map_or(&mut [], Vec::as_mut_slice)
}

fn number_assets(native: &mut Object<'_>, max_nesting: usize) -> Result<(), FieldError> {
    if let Some(numbered) =
        native_request::check_and_number(native.text("request").unwrap_or_default(), max_nesting)?
    {
        native.set("request", numbered);
    }
    Ok(())
}

impl Terms {
    fn new(
        request: &BidRequest<'_>,
        prebid: &RequestPrebid<'_>,
        tree: &Json<'_>,
        config: &Config,
    ) -> Result<Self, FieldError> {
        let slots = (request.imp.iter().flatten().enumerate())
            .map(|(index, imp)| Slot::new(imp).map_err(|error| error.within_item("imp", index)))
            .collect::<Result<_, _>>()?;
        let owners = [
            request.site.as_ref().and_then(|site| site.publisher.as_ref()),
            request.app.as_ref().and_then(|app| app.publisher.as_ref()),
            request.dooh.as_ref().and_then(|dooh| dooh.publisher.as_ref()),
        ];
        let buyer_uids =
            request.user.as_ref().and_then(|user| user.ext.as_ref()?.prebid.as_ref()?.buyeruids.as_ref());
        let permissions = prebid.data.as_ref().map_or(&[][..], |data| &data.eidpermissions);
        require(
            permissions.len() <= 256,
            "ext.prebid.data.eidpermissions",
            "has more than 256 entries; send fewer",
        )?;
        let owned = |names: &[&str]| names.iter().map(ToString::to_string).collect::<Vec<_>>();
        let currencies = request.cur.as_deref().filter(|list| !list.is_empty()).unwrap_or(&[USD]);
        require(
            currencies.len() <= 32 && currencies.iter().all(|code| code.len() == 3),
            "cur",
            "must list up to 32 three-letter codes such as \"USD\"",
        )?;
        let is_test = request.test == Some(1);
        Ok(Self {
            id: request.id.unwrap_or_default().to_owned(),
            tmax: request.tmax.filter(|tmax| *tmax > 0),
            is_test,
            debug: config.openrtb.allow_debug && (is_test || prebid.debug),
            is_app: request.app.is_some(),
            seller_id: owners
                .into_iter()
                .flatten()
                .find_map(|owner| owner.id)
                .filter(|id| !id.is_empty())
                .map(str::to_owned),
            return_all_bid_status: prebid.returnallbidstatus,
            currencies: owned(currencies),
            rates: rates(prebid).map_err(|error| error.within("ext.prebid.currency.rates"))?,
            use_operator_rates: prebid
                .currency
                .as_ref()
                .and_then(|currency| currency.usepbsrates)
                .unwrap_or(true),
            slots,
            targeting: Targeting::read(prebid, tree).map_err(|error| error.within("ext.prebid"))?,
            privacy: Policy::new(signals(request), config.privacy.enforce_tcf),
            buyer_uids: buyer_uids
                .into_iter()
                .flatten()
                .map(|(name, id)| (name.to_string(), id.to_string()))
                .collect(),
            eid_permissions: permissions
                .iter()
                .map(|rule| (rule.source.to_owned(), owned(&rule.bidders)))
                .collect(),
            adjustments: (prebid
                .bidadjustmentfactors
                .iter()
                .map(|(name, factor)| named_ratio(name, *factor)))
            .collect::<Result<_, _>>()
            .map_err(|error| error.within("ext.prebid.bidadjustmentfactors"))?,
        })
    }
}

fn named_ratio(name: &str, number: NumberText<'_>) -> Result<(String, Ratio), FieldError> {
    match Ratio::parse(number.0).filter(|ratio| *ratio > Ratio::ZERO) {
        Some(ratio) => Ok((name.to_owned(), ratio)),
        None => Err(FieldError::new(
            excerpt(name),
            format!("must be a positive number below ten million, not {}", excerpt(number.0)),
        )),
    }
}

fn rates(prebid: &RequestPrebid<'_>) -> Result<RateTable, FieldError> {
    let bases = prebid.currency.iter().flat_map(|currency| &currency.rates);
    require(
        bases.clone().map(|(_, rates)| rates.len()).sum::<usize>() <= 1024,
        "",
        "has more than 1024 rates; send fewer",
    )?;
    let table = bases.map(|(base, rates)| {
        let rates: Result<_, _> = rates.iter().map(|(currency, rate)| named_ratio(currency, *rate)).collect();
        Ok((base.to_string(), rates.map_err(|error: FieldError| error.within(&excerpt(base)))?))
    });
    table.collect()
}

/// OpenRTB 2.6 moved these out of `ext`. Both places count, and where they differ the stricter one does.
fn signals<'v>(request: &'v BidRequest<'_>) -> Signals<'v> {
    let (regs, user, device) = (request.regs.as_ref(), request.user.as_ref(), request.device.as_ref());
    let old = regs.and_then(|regs| regs.ext.as_ref());
    let us_privacy = [regs.and_then(|regs| regs.us_privacy), old.and_then(|old| old.us_privacy)];
    let consents = [user.and_then(|user| user.consent), user.and_then(|user| user.ext.as_ref()?.consent)];
    Signals {
        coppa: regs.is_some_and(|regs| regs.coppa == Some(1)),
        limit_ad_tracking: device.is_some_and(|device| {
            device.lmt == Some(1) || matches!(device.ext.as_ref().and_then(|ext| ext.atts), Some(1 | 2))
        }),
        gdpr: regs.and_then(|regs| regs.gdpr).max(old.and_then(|old| old.gdpr)).map(|gdpr| gdpr == 1),
        tcf_consent: consents.into_iter().flatten().find(|text| !text.is_empty()),
        us_privacy: us_privacy
            .into_iter()
            .flatten()
            .max_by_key(|text| crate::privacy::us_privacy_opts_out(text)),
        gpp: regs.and_then(|regs| regs.gpp).or(old.and_then(|old| old.gpp)),
        gpp_sections: regs
            .and_then(|regs| regs.gpp_sid.as_deref())
            .or(old.and_then(|old| old.gpp_sid.as_deref()))
            .unwrap_or_default(),
    }
}

impl Slot {
    fn new(imp: &Imp<'_>) -> Result<Self, FieldError> {
        let offered = [imp.banner.is_some(), imp.video.is_some(), imp.audio.is_some(), imp.native.is_some()];
        let deals =
            imp.pmp.iter().flat_map(|pmp| pmp.deals.iter().flatten()).enumerate().map(|(index, deal)| {
                let floor = Floor::new(deal.bidfloor, deal.bidfloorcur)
                    .map_err(|error| error.within_item("pmp.deals", index))?;
                Ok((deal.id.unwrap_or_default().to_owned(), floor))
            });
        Ok(Self {
            id: imp.id.unwrap_or_default().to_owned(),
            media: MediaType::ALL.into_iter().filter(|media| offered[*media as usize]).collect(),
            floor: Floor::new(imp.bidfloor, imp.bidfloorcur)?,
            deals: deals.collect::<Result<_, FieldError>>()?,
            is_private: imp.pmp.as_ref().is_some_and(|pmp| pmp.private_auction == Some(1)),
        })
    }
}

impl Floor {
    fn new(price: Option<NumberText<'_>>, currency: Option<&str>) -> Result<Self, FieldError> {
        let price = price.map_or(Some(Money::ZERO), |price| Money::parse(price.0));
        Ok(Self {
            price: price.ok_or_else(|| FieldError::new("bidfloor", "must be a price from 0 to a billion"))?,
            currency: currency.filter(|code| !code.is_empty()).unwrap_or(USD).to_owned(),
        })
    }
}
