//! Each bidder's own request. What all bidders share is serialized once.

use std::collections::HashSet;
use std::net::IpAddr;

use super::plan::{Plan, Terms};
use super::seats::{Names, Seat, entry_for};
use super::{Uids, scrub, supply_chain};
use crate::config::{Dsp, MediaType};
use crate::json::{FieldError, Json, Object, write_key, write_string};

/// The rest of `ext.prebid` is addressed to the exchange, and much of it names other bidders.
const FORWARDED_PREBID: [&str; 5] = ["channel", "integration", "sdk", "debug", "auctiontimestamp"];
const FORWARDED_IMP_PREBID: [&str; 3] = ["is_rewarded_inventory", "adunitcode", "options"];

pub struct Outbound<'a> {
    terms: &'a Terms,
    /// The request without `imp`, `user`, `source`, `ext` and `tmax`, left open.
    head: Vec<u8>,
    imps: Vec<ImpParts>,
    user: UserParts<'a>,
    ext: SplitExt<'a>,
    source: Object<'a>,
    shared_source: Vec<u8>,
    chains: Vec<Json<'a>>,
    our_node: Json<'a>,
    bidder_params: Object<'a>,
    pub address: Option<IpAddr>,
    pub user_agent: Option<String>,
    /// Many bidders times a large request must not exhaust memory.
    bytes_left: usize,
}

struct ImpParts {
    head: Vec<u8>,
    media: Vec<(MediaType, Vec<u8>)>,
    ext_head: Vec<u8>,
}

#[derive(Default)]
struct UserParts<'a> {
    is_present: bool,
    head: Vec<u8>,
    buyer_uid: Option<String>,
    /// Each extended id's source, and its JSON.
    eids: Vec<(String, String)>,
    has_older_eids: bool,
    ext: SplitExt<'a>,
}

/// An `ext` object: the members for everybody, left open, and those under one bidder's name.
#[derive(Default)]
struct SplitExt<'a> {
    head: Vec<u8>,
    by_bidder: Object<'a>,
}

fn unclosed(object: &Object<'_>) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(if object.is_empty() { 1 } else { 512 });
    object.write_unclosed(&mut bytes);
    bytes
}

fn member_for<'o, 'a>(object: &'o Object<'a>, name: &str) -> Option<(&'o str, &'o Json<'a>)> {
    object.iter().find(|(key, _)| key.eq_ignore_ascii_case(name))
}

fn keep_prebid(ext: &mut Object<'_>, keys: &[&str]) -> Option<()> {
    let prebid = ext.object_mut("prebid")?;
    prebid.retain(|key, _| keys.contains(&key));
    prebid.is_empty().then(|| drop(ext.remove("prebid")))
}

impl<'a> SplitExt<'a> {
    fn new(mut ext: Object<'a>, names: &Names<'_>) -> Self {
        let by_bidder = ext.extract(|key, _| names.is_bidder(key));
        Self { head: unclosed(&ext), by_bidder }
    }

    /// Writes the `ext` member, unless it would be empty. `more` adds to it.
    fn write(&self, out: &mut Vec<u8>, seat: &str, more: impl FnOnce(&mut Vec<u8>)) {
        let start = out.len();
        write_key(out, "ext");
        out.extend_from_slice(&self.head);
        if let Some((key, own)) = member_for(&self.by_bidder, seat) {
            write_key(out, key);
            own.write(out);
        }
        more(out);
        if out.last() == Some(&b'{') { out.truncate(start) } else { out.push(b'}') }
    }
}

impl ImpParts {
    fn new(mut imp: Object<'_>) -> Self {
        let mut ext = imp.remove_object("ext").unwrap_or_default();
        keep_prebid(&mut ext, &FORWARDED_IMP_PREBID);
        ext.remove("bidder");
        let media = MediaType::ALL
            .into_iter()
            .filter_map(|media| Some((media, imp.remove(media.name())?.to_text().into_bytes())))
            .collect();
        Self { head: unclosed(&imp), media, ext_head: unclosed(&ext) }
    }
}

impl<'a> UserParts<'a> {
    fn new(user: Option<Object<'a>>, names: &Names<'_>) -> Self {
        let is_present = user.is_some();
        let mut user = user.unwrap_or_default();
        let mut ext = user.remove_object("ext").unwrap_or_default();
        ext.remove("prebid");
        let (newer, older) = (user.remove("eids"), ext.remove("eids"));
        let has_older_eids = older.is_some();
        let mut seen = HashSet::new();
        let eids = (newer.into_iter().chain(older).filter_map(Json::into_array).flatten())
            .map(|eid| {
                (eid.get("source").and_then(Json::as_str).unwrap_or_default().to_owned(), eid.to_text())
            })
            .filter(|(_, text)| seen.insert(text.clone()))
            .collect();
        let buyer_uid = user.text("buyeruid").map(str::to_owned);
        user.remove("buyeruid");
        Self {
            is_present,
            head: unclosed(&user),
            buyer_uid,
            eids,
            has_older_eids,
            ext: SplitExt::new(ext, names),
        }
    }
}

impl<'a> Outbound<'a> {
    pub fn new(
        mut request: Object<'a>,
        plan: &'a Plan<'_>,
        exchange_domain: &'a str,
        max_bytes: usize,
    ) -> Self {
        let terms = &plan.terms;
        if terms.privacy.anonymous {
            scrub::anonymize(&mut request, terms.privacy.coppa);
        }
        let device = request.get("device").and_then(Json::as_object);
        let address = device.and_then(|device| device.text("ip").or(device.text("ipv6"))?.parse().ok());
        let user_agent = device.and_then(|device| device.text("ua")).map(str::to_owned);

        let imps = request.remove("imp").and_then(Json::into_array).unwrap_or_default();
        let user = UserParts::new(request.remove_object("user"), &plan.names);
        let mut ext = request.remove_object("ext").unwrap_or_default();
        let mut take_prebid = |key| ext.object_mut("prebid")?.remove(key);
        let bidder_params = take_prebid("bidderparams").and_then(Json::into_object).unwrap_or_default();
        let chains = take_prebid("schains").and_then(Json::into_array).unwrap_or_default();
        keep_prebid(&mut ext, &FORWARDED_PREBID);

        let source = request.remove_object("source").unwrap_or_default();
        let our_node =
            supply_chain::node(exchange_domain, terms.seller_id.as_deref().unwrap_or("unknown"), &terms.id);
        let mut shared_source = source.clone();
        supply_chain::extend(&mut shared_source, our_node.clone());
        request.remove("tmax");
        Self {
            terms,
            head: unclosed(&request),
            imps: imps.into_iter().filter_map(Json::into_object).map(ImpParts::new).collect(),
            user,
            ext: SplitExt::new(ext, &plan.names),
            source,
            shared_source: shared_source.to_bytes(),
            chains,
            our_node,
            bidder_params,
            address,
            user_agent,
            bytes_left: max_bytes,
        }
    }

    pub fn body_for(
        &mut self,
        seat: &Seat<'_>,
        dsp: &Dsp,
        cookie: &Uids,
        tmax: u64,
    ) -> Result<Vec<u8>, FieldError> {
        let mut out = Vec::with_capacity(self.head.len() + 1024);
        out.extend_from_slice(&self.head);
        write_key(&mut out, "tmax");
        out.extend_from_slice(itoa::Buffer::new().format(tmax).as_bytes());
        write_key(&mut out, "imp");
        out.push(b'[');
        for (index, params) in &seat.imps {
            self.write_imp(&mut out, &self.imps[*index], params, seat, dsp);
            self.check_size(&out)?;
        }
        out.push(b']');
        self.write_user(&mut out, seat, cookie.get(&dsp.id));
        self.write_source(&mut out, seat);
        self.ext.write(&mut out, &seat.name, |_| {});
        out.push(b'}');
        self.check_size(&out)?;
        self.bytes_left -= out.len();
        Ok(out)
    }

    fn check_size(&self, out: &[u8]) -> Result<(), FieldError> {
        super::validate::require(
            out.len() <= self.bytes_left,
            "",
            "is too large to copy to this many bidders; send less, or name fewer",
        )
    }

    fn write_imp(&self, out: &mut Vec<u8>, imp: &ImpParts, params: &Json<'_>, seat: &Seat<'_>, dsp: &Dsp) {
        let mut media = imp.media.iter().filter(|(media, _)| dsp.buys(*media)).peekable();
        if media.peek().is_none() {
            return;
        }
        if out.last() != Some(&b'[') {
            out.push(b',');
        }
        out.extend_from_slice(&imp.head);
        for (media, bytes) in media {
            write_key(out, media.name());
            out.extend_from_slice(bytes);
        }
        write_key(out, "ext");
        out.extend_from_slice(&imp.ext_head);
        write_key(out, "bidder");
        match member_for(&self.bidder_params, &seat.name) {
            Some((_, defaults)) => {
                let mut merged = defaults.clone();
                merged.merge(params.clone());
                merged.write(out);
            }
            None => params.write(out),
        }
        out.extend_from_slice(b"}}");
    }

    fn write_user(&self, out: &mut Vec<u8>, seat: &Seat<'_>, from_cookie: Option<&str>) {
        let (user, terms) = (&self.user, self.terms);
        let listed = entry_for(&terms.buyer_uids, &seat.name).filter(|id| !id.is_empty());
        let buyer_uid = user
            .buyer_uid
            .as_ref()
            .or(listed)
            .map(String::as_str)
            .or(from_cookie)
            .filter(|_| !terms.privacy.anonymous);
        if !user.is_present && buyer_uid.is_none() {
            return;
        }
        write_key(out, "user");
        out.extend_from_slice(&user.head);
        if let Some(id) = buyer_uid {
            write_key(out, "buyeruid");
            write_string(out, id);
        }
        let rules = terms.eid_permissions.iter();
        let withheld: Vec<_> = rules
            .filter(|(_, bidders)| {
                !bidders.iter().any(|name| name == "*" || name.eq_ignore_ascii_case(&seat.name))
            })
            .collect();
        let write_eids = |out: &mut Vec<u8>| {
            let visible =
                user.eids.iter().filter(|(source, _)| !withheld.iter().any(|(hidden, _)| hidden == source));
            let mut count = 0;
            for (_, text) in visible {
                if count == 0 {
                    write_key(out, "eids");
                }
                out.push(if count == 0 { b'[' } else { b',' });
                out.extend_from_slice(text.as_bytes());
                count += 1;
            }
            out.extend((count > 0).then_some(b']'));
        };
        // A 2.6 bidder reads only the first place and a 2.5 bidder only the second, so each has them all.
        write_eids(out);
        user.ext.write(out, &seat.name, |out| {
            if user.has_older_eids {
                write_eids(out);
            }
        });
        out.push(b'}');
    }

    fn write_source(&self, out: &mut Vec<u8>, seat: &Seat<'_>) {
        write_key(out, "source");
        let chain_naming = |wanted: &str| {
            let names_it = |entry: &&Json<'_>| {
                let bidders = entry.get("bidders").and_then(Json::as_array).unwrap_or_default();
                bidders.iter().filter_map(Json::as_str).any(|name| name.eq_ignore_ascii_case(wanted))
            };
            self.chains.iter().find(names_it)?.get("schain")
        };
        let Some(own_chain) = chain_naming(&seat.name).or_else(|| chain_naming("*")) else {
            return out.extend_from_slice(&self.shared_source);
        };
        let mut source = self.source.clone().with("schain", own_chain.clone());
        source.object_mut("ext").map(|ext| ext.remove("schain"));
        supply_chain::extend(&mut source, self.our_node.clone());
        source.write(out);
    }
}
