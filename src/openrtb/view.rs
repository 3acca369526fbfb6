//! The fields of a bid request that Gavel reads or checks. Reading into these types finds wrong types
//! and negative sizes. Whatever is not named here stays in the tree and reaches bidders unchanged.
#![expect(dead_code, reason = "some fields are here only so that their type is checked")]

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::json::NumberText;

/// An OpenRTB 2.5 or 2.6 bid request with Prebid Server's extensions.
#[derive(Deserialize, JsonSchema)]
pub struct BidRequest<'a> {
    pub id: Option<&'a str>,
    pub imp: Option<Vec<Imp<'a>>>,
    pub site: Option<Site<'a>>,
    pub app: Option<App<'a>>,
    pub dooh: Option<Dooh<'a>>,
    pub device: Option<Device<'a>>,
    pub user: Option<User<'a>>,
    pub regs: Option<Regs<'a>>,
    pub source: Option<Source<'a>>,
    pub test: Option<u8>,
    pub at: Option<u32>,
    pub tmax: Option<u64>,
    pub cur: Option<Vec<&'a str>>,
    pub bcat: Option<Vec<&'a str>>,
    pub badv: Option<Vec<&'a str>>,
    pub bapp: Option<Vec<&'a str>>,
    pub ext: Option<Ext<RequestPrebid<'a>>>,
}

#[derive(Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Ext<T> {
    pub prebid: Option<T>,
}

/// Any object.
#[derive(Deserialize, JsonSchema)]
#[schemars(inline)]
pub struct Opaque {}

#[derive(Deserialize, JsonSchema)]
pub struct Imp<'a> {
    pub id: Option<&'a str>,
    pub banner: Option<Banner>,
    pub video: Option<Stream<'a>>,
    pub audio: Option<Stream<'a>>,
    pub native: Option<Native<'a>>,
    pub pmp: Option<Pmp<'a>>,
    pub instl: Option<u8>,
    pub tagid: Option<&'a str>,
    #[schemars(with = "Option<f64>")]
    pub bidfloor: Option<NumberText<'a>>,
    pub bidfloorcur: Option<&'a str>,
    pub secure: Option<u8>,
    pub exp: Option<u64>,
    pub ext: Option<Ext<ImpPrebid>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct ImpPrebid {
    /// Each bidder's params, by its name.
    pub bidder: Option<Opaque>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Banner {
    pub format: Option<Vec<Format>>,
    pub w: Option<u32>,
    pub h: Option<u32>,
    pub pos: Option<u32>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct Format {
    pub w: u32,
    pub h: u32,
    pub wratio: u32,
    pub hratio: u32,
    pub wmin: u32,
}

/// A video or audio slot.
#[derive(Deserialize, JsonSchema)]
pub struct Stream<'a> {
    #[serde(borrow)]
    pub mimes: Option<Vec<&'a str>>,
    pub w: Option<u32>,
    pub h: Option<u32>,
    pub minduration: Option<u32>,
    pub maxduration: Option<u32>,
    pub minbitrate: Option<u32>,
    pub maxbitrate: Option<u32>,
    pub sequence: Option<u32>,
    pub maxseq: Option<u32>,
    pub protocols: Option<Vec<u32>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Native<'a> {
    /// A Native 1.2 request, as a JSON string.
    pub request: &'a str,
    pub ver: Option<&'a str>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Pmp<'a> {
    pub private_auction: Option<u8>,
    #[serde(borrow)]
    pub deals: Option<Vec<Deal<'a>>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Deal<'a> {
    pub id: Option<&'a str>,
    #[schemars(with = "Option<f64>")]
    pub bidfloor: Option<NumberText<'a>>,
    pub bidfloorcur: Option<&'a str>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Site<'a> {
    pub id: Option<&'a str>,
    pub page: Option<&'a str>,
    pub domain: Option<&'a str>,
    pub publisher: Option<Owner<'a>>,
    pub ext: Option<SiteExt>,
}

#[derive(Deserialize, JsonSchema)]
pub struct SiteExt {
    pub amp: Option<u8>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Owner<'a> {
    pub id: Option<&'a str>,
}

#[derive(Deserialize, JsonSchema)]
pub struct App<'a> {
    pub id: Option<&'a str>,
    pub bundle: Option<&'a str>,
    pub publisher: Option<Owner<'a>>,
    pub ext: Option<Ext<AppPrebid<'a>>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct AppPrebid<'a> {
    pub source: Option<&'a str>,
    pub version: Option<&'a str>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Dooh<'a> {
    pub id: Option<&'a str>,
    pub venuetype: Option<Vec<&'a str>>,
    pub publisher: Option<Owner<'a>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Device<'a> {
    pub ua: Option<&'a str>,
    pub ip: Option<&'a str>,
    pub ipv6: Option<&'a str>,
    pub geo: Option<Geo>,
    pub lmt: Option<u8>,
    pub dnt: Option<u8>,
    pub w: Option<u32>,
    pub h: Option<u32>,
    pub ppi: Option<u32>,
    pub ext: Option<DeviceExt>,
}

#[derive(Deserialize, JsonSchema)]
pub struct DeviceExt {
    /// Apple's tracking status: 1 is restricted and 2 is denied.
    pub atts: Option<u8>,
    pub prebid: Option<DevicePrebid>,
}

#[derive(Deserialize, JsonSchema)]
pub struct DevicePrebid {
    pub interstitial: Option<Interstitial>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Interstitial {
    pub minwidthperc: u8,
    pub minheightperc: u8,
}

#[derive(Deserialize, JsonSchema)]
pub struct Geo {
    pub lat: Option<f64>,
    pub lon: Option<f64>,
    pub accuracy: Option<u32>,
}

#[derive(Deserialize, JsonSchema)]
pub struct User<'a> {
    pub id: Option<&'a str>,
    pub buyeruid: Option<&'a str>,
    pub consent: Option<&'a str>,
    pub geo: Option<Geo>,
    pub eids: Option<Vec<Opaque>>,
    pub ext: Option<UserExt<'a>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct UserExt<'a> {
    pub consent: Option<&'a str>,
    pub eids: Option<Vec<Opaque>>,
    pub prebid: Option<UserPrebid<'a>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct UserPrebid<'a> {
    #[serde(borrow)]
    pub buyeruids: Option<BTreeMap<&'a str, &'a str>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Regs<'a> {
    pub coppa: Option<u8>,
    pub gdpr: Option<u8>,
    pub us_privacy: Option<&'a str>,
    pub gpp: Option<&'a str>,
    pub gpp_sid: Option<Vec<i64>>,
    pub ext: Option<RegsExt<'a>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct RegsExt<'a> {
    pub gdpr: Option<u8>,
    pub us_privacy: Option<&'a str>,
    pub gpp: Option<&'a str>,
    pub gpp_sid: Option<Vec<i64>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Source<'a> {
    pub tid: Option<&'a str>,
    pub schain: Option<SupplyChain>,
    pub ext: Option<SourceExt>,
}

#[derive(Deserialize, JsonSchema)]
pub struct SourceExt {
    pub schain: Option<SupplyChain>,
}

#[derive(Deserialize, JsonSchema)]
pub struct SupplyChain {
    pub nodes: Option<Vec<Opaque>>,
}

#[derive(Default, Deserialize, JsonSchema)]
#[serde(default)]
pub struct RequestPrebid<'a> {
    #[serde(borrow)]
    pub aliases: BTreeMap<&'a str, &'a str>,
    #[schemars(with = "BTreeMap<String, f64>")]
    pub bidadjustmentfactors: BTreeMap<&'a str, NumberText<'a>>,
    pub bidderparams: Option<Opaque>,
    pub targeting: Option<Targeting>,
    pub cache: Option<Cache>,
    pub currency: Option<Currency<'a>>,
    pub data: Option<Data<'a>>,
    pub schains: Vec<BidderChain<'a>>,
    pub debug: bool,
    pub returnallbidstatus: bool,
}

#[derive(Deserialize, JsonSchema)]
pub struct Targeting {
    /// A name, or `{precision, ranges: [{max, increment}]}`.
    #[schemars(with = "Option<serde_json::Value>")]
    pub pricegranularity: Option<IgnoredAny>,
    pub mediatypepricegranularity: Option<Opaque>,
    pub includewinners: Option<bool>,
    pub includebidderkeys: Option<bool>,
    pub includeformat: Option<bool>,
    pub preferdeals: Option<bool>,
}

#[derive(Clone, Copy, Default, Deserialize, JsonSchema)]
pub struct Cache {
    pub bids: Option<CacheOptions>,
    pub vastxml: Option<CacheOptions>,
}

#[derive(Clone, Copy, Deserialize, JsonSchema)]
pub struct CacheOptions {
    pub ttlseconds: Option<u64>,
    #[serde(rename = "returnCreative")]
    pub return_creative: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Currency<'a> {
    #[serde(default, borrow)]
    #[schemars(with = "BTreeMap<String, BTreeMap<String, f64>>")]
    pub rates: BTreeMap<&'a str, BTreeMap<&'a str, NumberText<'a>>>,
    /// False leaves out the operator's rates.
    pub usepbsrates: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
pub struct Data<'a> {
    #[serde(default, borrow)]
    pub eidpermissions: Vec<EidPermission<'a>>,
    /// The only bidders that get first-party data.
    pub bidders: Option<Vec<&'a str>>,
}

#[derive(Deserialize, JsonSchema)]
pub struct EidPermission<'a> {
    pub source: &'a str,
    pub bidders: Vec<&'a str>,
}

#[derive(Deserialize, JsonSchema)]
pub struct BidderChain<'a> {
    #[serde(borrow)]
    pub bidders: Vec<&'a str>,
    pub schain: SupplyChain,
}
