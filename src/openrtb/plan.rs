//! Turns a request body into what the auction needs: who is asked, for what, and on what terms.

use super::implicit::{self, HttpFacts};
use super::seats::{Names, Seat, Seating, entry_for};
use super::signals::signals;
use super::slot::Slot;
use super::targeting::Targeting;
use super::validate::{require, validate};
use super::view::{BidRequest, RequestPrebid};
use super::{StoredRequests, native_request};
use crate::auction::{RateTable, Ratio, USD};
use crate::config::Config;
use crate::json::{self, FieldError, Json, NumberText, Object, excerpt};
use crate::privacy::Policy;

/// Parts of `ext.prebid` that change an auction in Prebid Server and do nothing here.
const UNSUPPORTED: [&str; 7] = [
    "bidderconfig",
    "biddercontrols",
    "floors",
    "multibid",
    "bidadjustments",
    "adservertargeting",
    "alternatebiddercodes",
];

const UNSUPPORTED_ON_IMP: [&str; 2] = ["storedauctionresponse", "storedbidresponse"];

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
    /// The only bidders that may see first-party data, if the request limits that.
    pub data_bidders: Option<Vec<String>>,
    adjustments: Vec<(String, Ratio)>,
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
        let mut names = Names::new(&setting.config.dsps, &prebid.aliases)?;
        let terms = Terms::new(&request, prebid, tree, setting.config)?;
        let mut warnings: Vec<_> =
            (UNSUPPORTED.iter().filter(|key| tree.at(&["ext", "prebid", key]).is_some()))
                .map(|key| format!("request.ext.prebid.{key} is not supported and was ignored"))
                .collect();

        for (index, imp) in imps_of(tree).iter_mut().enumerate() {
            let ignored = UNSUPPORTED_ON_IMP.iter().filter(|key| imp.at(&["ext", "prebid", key]).is_some());
            warnings.extend(ignored.map(|key| {
                format!("request.imp[{index}].ext.prebid.{key} is not supported and was ignored")
            }));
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
        names.strangers = seating.unknown.iter().map(|(name, _)| name.clone()).collect();
        let means_something = |(name, _): &(String, String)| names.is_bidder(name);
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
            privacy: Policy::new(signals(request, tree), config.privacy.enforce_tcf),
            buyer_uids: buyer_uids
                .into_iter()
                .flatten()
                .map(|(name, id)| (name.to_string(), id.to_string()))
                .collect(),
            eid_permissions: permissions
                .iter()
                .map(|rule| (rule.source.to_owned(), owned(&rule.bidders)))
                .collect(),
            data_bidders: prebid.data.as_ref().and_then(|data| data.bidders.as_deref()).map(owned),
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
