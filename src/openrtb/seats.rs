//! Works out which bidders a request names, and takes their params out of its imps.

use std::collections::BTreeMap;

use crate::auction::Ratio;
use crate::config::{Dsp, Protocol};
use crate::json::{FieldError, Json, Object, excerpt};

/// Keys of an `ext` that are never a bidder's name.
const RESERVED: [&str; 17] = [
    "prebid", "data", "context", "general", "all", "gpid", "tid", "skadn", "ae", "igs", "paapi", "dsa",
    "eids", "consent", "gdpr", "schain", "amp",
];

/// A bidder in one auction. An alias is a seat of its own.
pub struct Seat<'a> {
    /// As the request spells it.
    pub name: String,
    /// Its index among the configured DSPs.
    pub dsp: usize,
    /// The index of each imp that it is offered, and its params there.
    pub imps: Vec<(usize, Json<'a>)>,
    pub adjustment: Ratio,
}

/// The names that mean a bidder in one request.
pub struct Names<'a> {
    dsps: &'a [Dsp],
    aliases: Vec<(String, String)>,
    /// Bidders that the request names and Gavel does not know. What is theirs is still nobody else's.
    pub strangers: Vec<String>,
}

impl<'a> Names<'a> {
    pub fn new(dsps: &'a [Dsp], aliases: &BTreeMap<&str, &str>) -> Result<Self, FieldError> {
        if let Some((alias, _)) = aliases.iter().find(|(alias, target)| alias == target) {
            let error =
                FieldError::new(excerpt(alias), "is an alias of itself; remove it, or choose another name");
            return Err(error.within("ext.prebid.aliases"));
        }
        Ok(Self {
            dsps,
            strangers: Vec::new(),
            aliases: aliases.iter().map(|(alias, target)| (alias.to_string(), target.to_string())).collect(),
        })
    }

    fn alias_target(&self, name: &str) -> Option<&str> {
        self.aliases
            .iter()
            .find(|(alias, _)| alias.eq_ignore_ascii_case(name))
            .map(|(_, target)| target.as_str())
    }

    /// An alias comes first, even where a DSP has the same name.
    fn find(&self, name: &str) -> Option<usize> {
        let id = self.alias_target(name).unwrap_or(name);
        self.dsps.iter().position(|dsp| dsp.id.eq_ignore_ascii_case(id) && dsp.protocol == Protocol::OpenRtb)
    }

    /// Whether a key with this name could hold something meant for one bidder alone.
    pub fn is_bidder(&self, name: &str) -> bool {
        !RESERVED.contains(&name)
            && (self.alias_target(name).is_some()
                || self.strangers.iter().any(|known| known.eq_ignore_ascii_case(name))
                || self.dsps.iter().any(|dsp| dsp.id.eq_ignore_ascii_case(name)))
    }

    fn why_unknown(&self, name: &str) -> String {
        match self.alias_target(name) {
            Some(target) => format!(
                "\"{}\" is an alias of \"{}\", which is not a known bidder",
                excerpt(name),
                excerpt(target)
            ),
            None if self.is_bidder(name) => {
                format!("\"{name}\" speaks the chat protocol and buys only in chat auctions")
            }
            None => format!("\"{}\" is not a known bidder or alias", excerpt(name)),
        }
    }
}

#[derive(Default)]
pub struct Seating<'a> {
    pub seats: Vec<Seat<'a>>,
    /// Each name that is no bidder, and why.
    pub unknown: Vec<(String, String)>,
}

impl<'a> Seating<'a> {
    pub fn take_from(
        imps: &mut [Json<'a>],
        names: &Names<'_>,
        max_bidders: usize,
    ) -> Result<Self, FieldError> {
        let mut seating = Self::default();
        for (index, imp) in imps.iter_mut().enumerate() {
            let ext = imp.as_object_mut().and_then(|imp| imp.object_mut("ext"));
            seating
                .take_from_imp(index, ext, names, max_bidders)
                .map_err(|error| error.within_item("imp", index))?;
        }
        if seating.seats.is_empty() {
            let reasons: Vec<_> = seating.unknown.iter().take(5).map(|(_, why)| why.as_str()).collect();
            return Err(FieldError::new(
                "imp[0].ext.prebid.bidder",
                format!("must name at least one known bidder: {}", reasons.join("; ")),
            ));
        }
        Ok(seating)
    }

    fn take_from_imp(
        &mut self,
        imp: usize,
        ext: Option<&mut Object<'a>>,
        names: &Names<'_>,
        max_bidders: usize,
    ) -> Result<(), FieldError> {
        let no_bidder = || {
            FieldError::new("ext.prebid.bidder", "must name at least one bidder, as in {\"NAME\": {params}}")
        };
        let ext = ext.ok_or_else(no_bidder)?;
        let listed = ext.object_mut("prebid").and_then(|prebid| prebid.remove_object("bidder"));
        // In the older form, an unknown object may be an unknown bidder's params, which nobody else may see.
        let older = ext.extract(|key, value| {
            names.is_bidder(key)
                || (listed.is_none() && value.as_object().is_some() && !RESERVED.contains(&key))
        });
        let has_bidder = |object: &Object<'_>| object.iter().any(|(_, params)| *params != Json::Null);
        if !has_bidder(listed.as_ref().unwrap_or(&older)) {
            return Err(no_bidder());
        }
        for (parent, bidders) in [("ext.prebid.bidder", listed.unwrap_or_default()), ("ext", older)] {
            for (name, params) in bidders.into_iter().filter(|(_, params)| *params != Json::Null) {
                self.offer(imp, &name, params, names).map_err(|error| error.within(parent))?;
                if self.seats.len() + self.unknown.len() > max_bidders {
                    return Err(FieldError::new(
                        parent,
                        format!("brings the request to more than {max_bidders} bidders; name fewer"),
                    ));
                }
            }
        }
        Ok(())
    }

    fn offer(
        &mut self,
        imp: usize,
        name: &str,
        params: Json<'a>,
        names: &Names<'_>,
    ) -> Result<(), FieldError> {
        let Some(dsp) = names.find(name) else {
            if !self.is_unknown(name) {
                self.unknown.push((name.to_owned(), names.why_unknown(name)));
            }
            return Ok(());
        };
        if params.as_object().is_none() {
            return Err(FieldError::new(
                excerpt(name),
                format!("must be an object of params, not {}", params.kind()),
            ));
        }
        match self.seats.iter_mut().find(|seat| seat.dsp == dsp && seat.name.eq_ignore_ascii_case(name)) {
            Some(seat) if seat.imps.last().is_some_and(|(last, _)| *last == imp) => {}
            Some(seat) => seat.imps.push((imp, params)),
            None if name.len() > 64 => {
                return Err(FieldError::new(excerpt(name), "is too long a name; the limit is 64 bytes"));
            }
            None => self.seats.push(Seat {
                name: name.to_owned(),
                dsp,
                imps: vec![(imp, params)],
                adjustment: Ratio::ONE,
            }),
        }
        Ok(())
    }

    fn is_unknown(&self, name: &str) -> bool {
        self.unknown.iter().any(|(unknown, _)| unknown.eq_ignore_ascii_case(name))
    }
}

/// The entry for `name` in a list keyed by bidder, in any letter case.
pub fn entry_for<'l, T>(list: &'l [(String, T)], name: &str) -> Option<&'l T> {
    list.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value)
}
