//! The parts of a request that are meant for some bidders and not for others.
//!
//! Most requests have none, and then every bidder shares one serialization. Otherwise a bidder gets a
//! copy of the request, cut to fit.

use std::collections::{HashMap, HashSet};

use super::plan::Plan;
use super::seats::Seat;
use crate::auction::{Money, Ratio};
use crate::json::{Json, Object};

pub struct Tailor<'a> {
    plan: &'a Plan<'a>,
    /// The bidder names that stand as keys in some `ext`.
    bidder_keys: HashSet<String>,
    /// From `ext.prebid.schains`.
    chains: Vec<Json<'a>>,
    /// For each imp, the changes in its `ext.prebid.imp`, by bidder.
    imp_changes: Vec<Object<'a>>,
}

fn lists(bidders: &[String], seat: &Seat<'_>) -> bool {
    bidders.iter().any(|name| name == "*" || name.eq_ignore_ascii_case(&seat.name))
}

/// Calls `visit` on every object named `ext`, at any depth.
fn for_each_ext<'a>(object: &mut Object<'a>, visit: &mut impl FnMut(&mut Object<'a>)) {
    for (key, value) in object.iter_mut() {
        match value {
            Json::Object(inner) => {
                if key == "ext" {
                    visit(inner);
                }
                for_each_ext(inner, visit);
            }
            Json::Array(items) => {
                items.iter_mut().filter_map(Json::as_object_mut).for_each(|item| for_each_ext(item, visit))
            }
            _ => {}
        }
    }
}

pub fn imps_of<'t, 'a>(request: &'t mut Object<'a>) -> impl Iterator<Item = &'t mut Object<'a>> {
    request.get_mut("imp").and_then(Json::as_array_mut).into_iter().flatten().filter_map(Json::as_object_mut)
}

pub fn take_from_prebid<'a>(owner: &mut Object<'a>, key: &str) -> Option<Json<'a>> {
    owner.object_mut("ext")?.object_mut("prebid")?.remove(key)
}

impl<'a> Tailor<'a> {
    /// Takes its instructions out of `request`.
    pub fn new(request: &mut Object<'a>, plan: &'a Plan<'a>) -> Self {
        let chains = take_from_prebid(request, "schains").and_then(Json::into_array).unwrap_or_default();
        let imp_changes = imps_of(request)
            .map(|imp| take_from_prebid(imp, "imp").and_then(Json::into_object).unwrap_or_default())
            .collect();
        let mut bidder_keys = HashSet::new();
        for_each_ext(request, &mut |ext| {
            bidder_keys.extend(
                ext.iter().map(|(key, _)| key).filter(|key| plan.names.is_bidder(key)).map(str::to_owned),
            );
        });
        Self { plan, bidder_keys, chains, imp_changes }
    }

    pub fn is_needed_for(&self, seat: &Seat<'_>) -> bool {
        let terms = &self.plan.terms;
        let changes_imp = |(index, _): &(usize, Json<'_>)| {
            self.imp_changes[*index].get_in_any_case(&seat.name).is_some()
                || (seat.adjustment != Ratio::ONE
                    && terms.slots[*index].floors().any(|floor| floor.price > Money::ZERO))
        };
        !self.bidder_keys.is_empty()
            || self.chain_for(seat).is_some()
            || terms.eid_permissions.iter().any(|(_, bidders)| !lists(bidders, seat))
            || terms.data_bidders.as_ref().is_some_and(|bidders| !lists(bidders, seat))
            || seat.imps.iter().any(changes_imp)
    }

    pub fn cut(&self, request: &mut Object<'a>, seat: &Seat<'_>) {
        for (imp, changes) in imps_of(request).zip(&self.imp_changes) {
            if let Some(own @ Json::Object(_)) = changes.get_in_any_case(&seat.name) {
                let mut changed = Json::from(std::mem::take(imp));
                changed.merge(own.clone());
                *imp = changed.into_object().unwrap_or_default();
            }
            if seat.adjustment != Ratio::ONE {
                gross_up_floors(imp, seat.adjustment);
            }
        }
        for_each_ext(request, &mut |ext| {
            ext.retain(|key, _| key.eq_ignore_ascii_case(&seat.name) || !self.bidder_keys.contains(key))
        });
        if let Some(chain) = self.chain_for(seat) {
            let source = request.object_or_new("source");
            // A 2.5 bidder reads only the older place, so a chain that stood there is replaced there too.
            if let Some(older) = source.object_mut("ext").and_then(|ext| ext.get_mut("schain")) {
                *older = chain.clone();
            }
            source.set("schain", chain.clone());
        }
        self.withhold_ids(request, seat);
        if self.plan.terms.data_bidders.as_ref().is_some_and(|bidders| !lists(bidders, seat)) {
            withhold_first_party_data(request);
        }
    }

    fn chain_for(&self, seat: &Seat<'_>) -> Option<&Json<'a>> {
        let naming = |wanted: &str| {
            let names_it = |entry: &&Json<'_>| {
                let bidders = entry.get("bidders").and_then(Json::as_array).unwrap_or_default();
                bidders.iter().filter_map(Json::as_str).any(|name| name.eq_ignore_ascii_case(wanted))
            };
            self.chains.iter().find(names_it)?.get("schain")
        };
        naming(&seat.name).or_else(|| naming("*"))
    }

    fn withhold_ids(&self, request: &mut Object<'_>, seat: &Seat<'_>) {
        let mut allowed = HashMap::new();
        for (source, bidders) in &self.plan.terms.eid_permissions {
            *allowed.entry(source.as_str()).or_insert(false) |= lists(bidders, seat);
        }
        let filter = |owner: &mut Object<'_>| {
            let is_visible = |eid: &Json<'_>| {
                eid.get("source").and_then(Json::as_str).and_then(|source| allowed.get(source))
                    != Some(&false)
            };
            owner
                .get_mut("eids")
                .and_then(Json::as_array_mut)
                .into_iter()
                .for_each(|eids| eids.retain(is_visible));
        };
        if let Some(user) = request.object_mut("user") {
            filter(user);
            user.object_mut("ext").into_iter().for_each(filter);
        }
    }
}

/// Floors apply to the adjusted price, so the bidder is told what it must bid to meet them.
fn gross_up_floors(imp: &mut Object<'_>, adjustment: Ratio) {
    let gross_up = |owner: &mut Object<'_>| {
        let Some(Json::Number(text)) = owner.get("bidfloor") else { return };
        if let Some(gross) = Money::parse(text).and_then(|floor| floor.before_scaling_by(adjustment)) {
            owner.set("bidfloor", Json::number(gross));
        }
    };
    gross_up(imp);
    let deals = imp.object_mut("pmp").and_then(|pmp| pmp.get_mut("deals")?.as_array_mut());
    deals.into_iter().flatten().filter_map(Json::as_object_mut).for_each(gross_up);
}

fn withhold_first_party_data(request: &mut Object<'_>) {
    for name in ["site", "app", "user"] {
        let Some(owner) = request.object_mut(name) else { continue };
        owner.remove("data");
        for holder in ["ext", "content"] {
            owner.object_mut(holder).map(|holder| holder.remove("data"));
        }
    }
}
