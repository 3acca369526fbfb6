//! Each bidder's own request. What bidders share is serialized once.

use std::collections::HashSet;
use std::net::IpAddr;

use super::plan::Plan;
use super::seats::{Seat, entry_for};
use super::tailor::{Tailor, imps_of, take_from_prebid};
use super::{Uids, scrub, supply_chain};
use crate::config::{Dsp, MediaType};
use crate::json::{FieldError, Json, Object, write_key, write_string};

/// The rest of `ext.prebid` is addressed to the exchange, and much of it names other bidders.
const FORWARDED_PREBID: [&str; 5] = ["channel", "integration", "sdk", "debug", "auctiontimestamp"];
const FORWARDED_IMP_PREBID: [&str; 3] = ["is_rewarded_inventory", "adunitcode", "options"];

pub struct Outbound<'a> {
    plan: &'a Plan<'a>,
    shared: Parts,
    /// The request, kept only if some bidder needs a copy of its own.
    tailoring: Option<(Tailor<'a>, Object<'a>)>,
    our_node: Json<'a>,
    bidder_params: Object<'a>,
    pub address: Option<IpAddr>,
    pub user_agent: Option<String>,
    budget: Budget,
}

/// Bounds the bytes copied for one request, since bidders and imps multiply its size.
pub struct Budget {
    pub request_bytes: usize,
    pub bytes_left: usize,
}

impl Budget {
    fn spend(&mut self, bytes: usize) -> Result<(), FieldError> {
        let too_large =
            || FieldError::new("", "is too large to copy to this many bidders; send less, or name fewer");
        self.bytes_left = self.bytes_left.checked_sub(bytes).ok_or_else(too_large)?;
        Ok(())
    }
}

/// A request as bytes, each object left open for what differs between bidders.
struct Parts {
    /// All but `imp`, `user` and `tmax`.
    head: Vec<u8>,
    imps: Vec<ImpParts>,
    /// All but `buyeruid`.
    user: Option<Vec<u8>>,
    buyer_uid: Option<String>,
}

struct ImpParts {
    head: Vec<u8>,
    media: Vec<(MediaType, Vec<u8>)>,
    ext_head: Vec<u8>,
}

fn unclosed(object: &Object<'_>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1024);
    object.write_unclosed(&mut bytes);
    bytes
}

/// Leaves only `keys` in `ext.prebid`, and no empty object behind.
fn keep_in_prebid(owner: &mut Object<'_>, keys: &[&str]) {
    let Some(ext) = owner.object_mut("ext") else { return };
    ext.object_mut("prebid").into_iter().for_each(|prebid| prebid.retain(|key, _| keys.contains(&key)));
    ext.retain(|key, value| key != "prebid" || value.as_object().is_some_and(|prebid| !prebid.is_empty()));
    if ext.is_empty() {
        owner.remove("ext");
    }
}

/// A 2.6 bidder reads only `user.eids` and a 2.5 bidder only `user.ext.eids`, so where the older place
/// is used, each gets them all.
fn join_eids(user: &mut Object<'_>) {
    let Some(older) = user.object_mut("ext").and_then(|ext| ext.remove("eids")) else { return };
    let mut eids: Vec<_> =
        user.remove("eids").into_iter().chain([older]).filter_map(Json::into_array).flatten().collect();
    let mut seen = HashSet::new();
    eids.retain(|eid| seen.insert(eid.to_text()));
    if !eids.is_empty() {
        user.object_or_new("ext").set("eids", eids.clone());
        user.set("eids", eids);
    }
}

impl Parts {
    fn new<'a>(mut request: Object<'a>, our_node: &Json<'a>) -> Self {
        supply_chain::extend(request.object_or_new("source"), our_node.clone());
        keep_in_prebid(&mut request, &FORWARDED_PREBID);
        let imps = imps_of(&mut request).map(ImpParts::new).collect();
        let mut buyer_uid = None;
        let user = request.remove_object("user").map(|mut user| {
            buyer_uid = user.text("buyeruid").map(str::to_owned);
            user.remove("buyeruid");
            join_eids(&mut user);
            keep_in_prebid(&mut user, &[]);
            unclosed(&user)
        });
        request.retain(|key, _| !matches!(key, "imp" | "tmax"));
        Self { head: unclosed(&request), imps, user, buyer_uid }
    }
}

impl ImpParts {
    fn new(imp: &mut Object<'_>) -> Self {
        keep_in_prebid(imp, &FORWARDED_IMP_PREBID);
        let mut ext = imp.remove_object("ext").unwrap_or_default();
        ext.remove("bidder");
        let media = MediaType::ALL
            .into_iter()
            .filter_map(|media| Some((media, imp.remove_object(media.name())?.to_bytes())))
            .collect();
        Self { head: unclosed(imp), media, ext_head: unclosed(&ext) }
    }

    /// Writes nothing if the DSP buys none of the imp's media types.
    fn write(&self, out: &mut Vec<u8>, params: &Json<'_>, dsp: &Dsp) {
        let mut media = self.media.iter().filter(|(media, _)| dsp.buys(*media)).peekable();
        if media.peek().is_none() {
            return;
        }
        if out.last() != Some(&b'[') {
            out.push(b',');
        }
        out.extend_from_slice(&self.head);
        for (media, bytes) in media {
            write_key(out, media.name());
            out.extend_from_slice(bytes);
        }
        write_key(out, "ext");
        out.extend_from_slice(&self.ext_head);
        write_key(out, "bidder");
        params.write(out);
        out.extend_from_slice(b"}}");
    }
}

impl<'a> Outbound<'a> {
    pub fn new(
        mut request: Object<'a>,
        plan: &'a Plan<'a>,
        exchange_domain: &'a str,
        budget: Budget,
    ) -> Self {
        let terms = &plan.terms;
        if terms.privacy.anonymous {
            scrub::anonymize(&mut request, terms.privacy.coppa);
        }
        let device = request.get("device").and_then(Json::as_object);
        let address = device.and_then(|device| device.text("ip").or(device.text("ipv6"))?.parse().ok());
        let user_agent = device.and_then(|device| device.text("ua")).map(str::to_owned);
        let bidder_params =
            take_from_prebid(&mut request, "bidderparams").and_then(Json::into_object).unwrap_or_default();
        let tailor = Tailor::new(&mut request, plan);
        let tailoring =
            plan.seats.iter().any(|seat| tailor.is_needed_for(seat)).then(|| (tailor, request.clone()));
        let our_node =
            supply_chain::node(exchange_domain, terms.seller_id.as_deref().unwrap_or("unknown"), &terms.id);
        Self {
            plan,
            shared: Parts::new(request, &our_node),
            tailoring,
            our_node,
            bidder_params,
            address,
            user_agent,
            budget,
        }
    }

    pub fn body_for(
        &mut self,
        seat: &Seat<'_>,
        dsp: &Dsp,
        cookie: &Uids,
        tmax: u64,
    ) -> Result<Vec<u8>, FieldError> {
        let mut own_parts = None;
        if let Some((tailor, request)) =
            self.tailoring.as_ref().filter(|(tailor, _)| tailor.is_needed_for(seat))
        {
            // A tree costs several times more to copy than its bytes do.
            self.budget.spend(4 * self.budget.request_bytes)?;
            let mut copy = request.clone();
            tailor.cut(&mut copy, seat);
            own_parts = Some(Parts::new(copy, &self.our_node));
        }
        let parts = own_parts.as_ref().unwrap_or(&self.shared);
        let default_params = self.bidder_params.get_in_any_case(&seat.name);
        if let Some(defaults) = default_params {
            self.budget.spend(4 * defaults.to_text().len() * seat.imps.len())?;
        }

        let mut out = Vec::with_capacity(parts.head.len() + 1024);
        out.extend_from_slice(&parts.head);
        write_key(&mut out, "tmax");
        out.extend_from_slice(itoa::Buffer::new().format(tmax).as_bytes());
        write_key(&mut out, "imp");
        out.push(b'[');
        for (index, params) in &seat.imps {
            let merged = default_params.cloned().map(|mut merged| {
                merged.merge(params.clone());
                merged
            });
            parts.imps[*index].write(&mut out, merged.as_ref().unwrap_or(params), dsp);
        }
        out.push(b']');

        let terms = &self.plan.terms;
        let listed = entry_for(&terms.buyer_uids, &seat.name).filter(|id| !id.is_empty());
        let buyer_uid = parts
            .buyer_uid
            .as_ref()
            .or(listed)
            .map(String::as_str)
            .or(cookie.get(&dsp.id))
            .filter(|_| !terms.privacy.anonymous);
        if parts.user.is_some() || buyer_uid.is_some() {
            write_key(&mut out, "user");
            out.extend_from_slice(parts.user.as_deref().unwrap_or(b"{"));
            if let Some(id) = buyer_uid {
                write_key(&mut out, "buyeruid");
                write_string(&mut out, id);
            }
            out.push(b'}');
        }
        out.push(b'}');
        self.budget.spend(out.len())?;
        Ok(out)
    }
}
