//! The rules of a bid request that its types cannot hold. Each message says how to fix the request.

use super::view::{Banner, BidRequest, Format, Imp, Stream};
use crate::json::{FieldError, Json, excerpt};

type Checked = Result<(), FieldError>;

pub fn require(holds: bool, path: &str, problem: &str) -> Checked {
    if holds { Ok(()) } else { Err(FieldError::new(path, problem)) }
}

fn has_text(text: Option<&str>) -> bool {
    text.is_some_and(|text| !text.is_empty())
}

fn flag(value: Option<u8>, path: &str) -> Checked {
    require(value.is_none_or(|value| value <= 1), path, "must be 0 or 1")
}

pub fn validate(request: &BidRequest<'_>, tree: &Json<'_>) -> Checked {
    require(has_text(request.id), "id", "is required; give each request an id")?;
    for field in ["wseat", "bseat"] {
        require(
            tree.get(field).is_none(),
            field,
            "is not supported; remove it, and name each imp's bidders in imp.ext.prebid.bidder",
        )?;
    }
    flag(request.test, "test")?;
    let imps = request.imp.as_deref().unwrap_or_default();
    require(!imps.is_empty(), "imp", "must hold at least one impression")?;
    let imp_trees = tree.get("imp").and_then(Json::as_array).unwrap_or_default();
    for (index, (imp, imp_tree)) in imps.iter().zip(imp_trees).enumerate() {
        let in_imp = |error: FieldError| error.within_item("imp", index);
        validate_imp(imp, imp_tree, request).map_err(in_imp)?;
        if let Some(first) = imps[..index].iter().position(|earlier| earlier.id == imp.id) {
            let problem = format!(
                "is \"{}\", as in imp[{first}]; give each imp its own id",
                excerpt(imp.id.unwrap_or_default())
            );
            return Err(in_imp(FieldError::new("id", problem)));
        }
    }
    validate_channel(request)?;
    validate_flags(request)
}

fn validate_channel(request: &BidRequest<'_>) -> Checked {
    match (&request.site, &request.app, &request.dooh) {
        (Some(site), None, None) => {
            require(
                has_text(site.id) || has_text(site.page),
                "site",
                "needs an id or a page; set site.page, or send a Referer header",
            )?;
            flag(site.ext.as_ref().and_then(|ext| ext.amp), "site.ext.amp")
        }
        (None, Some(_), None) => Ok(()),
        (None, None, Some(dooh)) => {
            let has_venue = dooh.venuetype.as_ref().is_some_and(|types| !types.is_empty());
            require(has_text(dooh.id) || has_venue, "dooh", "needs an id or a venuetype")
        }
        (None, None, None) => require(
            false,
            "site",
            "is required unless there is an app or a dooh; set site.page, or send a Referer header",
        ),
        _ => require(false, "", "may have only one of site, app and dooh; remove the others"),
    }
}

fn validate_flags(request: &BidRequest<'_>) -> Checked {
    if let Some(regs) = &request.regs {
        flag(regs.coppa, "regs.coppa")?;
        flag(regs.gdpr, "regs.gdpr")?;
        flag(regs.ext.as_ref().and_then(|ext| ext.gdpr), "regs.ext.gdpr")?;
    }
    flag(request.device.as_ref().and_then(|device| device.lmt), "device.lmt")?;
    require(
        interstitial_limits(request).is_none_or(|(width, height)| width <= 100 && height <= 100),
        "device.ext.prebid.interstitial",
        "must have minwidthperc and minheightperc from 0 to 100",
    )
}

fn interstitial_limits(request: &BidRequest<'_>) -> Option<(u8, u8)> {
    let limits = request.device.as_ref()?.ext.as_ref()?.prebid.as_ref()?.interstitial.as_ref()?;
    Some((limits.minwidthperc, limits.minheightperc))
}

fn validate_imp(imp: &Imp<'_>, tree: &Json<'_>, request: &BidRequest<'_>) -> Checked {
    require(has_text(imp.id), "id", "is required; give each imp an id")?;
    // The id comes back once for each bidder.
    require(imp.id.is_none_or(|id| id.len() <= 512), "id", "must be at most 512 bytes")?;
    let has_media =
        imp.banner.is_some() || imp.video.is_some() || imp.audio.is_some() || imp.native.is_some();
    require(has_media, "", "needs at least one of banner, video, audio and native")?;
    flag(imp.secure, "secure")?;
    flag(imp.instl, "instl")?;
    reject_deprecated_sizes(tree)?;
    if let Some((banner, tree)) = imp.banner.as_ref().zip(tree.get("banner")) {
        // An interstitial fills the screen, so it needs no size, unless it is to be sized against the screen's.
        let has_screen =
            request.device.as_ref().is_some_and(|device| device.w > Some(0) && device.h > Some(0));
        let needs_size = imp.instl != Some(1) || (interstitial_limits(request).is_some() && !has_screen);
        validate_banner(banner, tree, needs_size).map_err(|error| error.within("banner"))?;
    }
    for (name, stream) in [("video", &imp.video), ("audio", &imp.audio)] {
        stream.as_ref().map_or(Ok(()), validate_stream).map_err(|error| error.within(name))?;
    }
    let deals = imp.pmp.iter().flat_map(|pmp| pmp.deals.iter().flatten());
    deals.enumerate().try_for_each(|(index, deal)| {
        require(has_text(deal.id), "id", "is required; give each deal its id")
            .map_err(|error| error.within_item("pmp.deals", index))
    })
}

fn reject_deprecated_sizes(tree: &Json<'_>) -> Checked {
    ["wmin", "wmax", "hmin", "hmax"].into_iter().try_for_each(|field| {
        require(
            tree.get(field).is_none(),
            field,
            "is deprecated; remove it, and list the sizes in banner.format",
        )
    })
}

fn validate_banner(banner: &Banner, tree: &Json<'_>, needs_size: bool) -> Checked {
    reject_deprecated_sizes(tree)?;
    let formats = banner.format.as_deref().unwrap_or_default();
    let has_size = !formats.is_empty() || (banner.w > Some(0) && banner.h > Some(0));
    require(has_size || !needs_size, "", "has no size; set both w and h, or list sizes in format")?;
    formats.iter().enumerate().try_for_each(|(index, format)| {
        validate_format(format).map_err(|error| error.within_item("format", index))
    })
}

fn validate_format(format: &Format) -> Checked {
    let (fixed, flexible) = ([format.w, format.h], [format.wmin, format.wratio, format.hratio]);
    let problem = match (fixed != [0; 2], flexible != [0; 3]) {
        (true, true) => "mixes {w, h} with {wmin, wratio, hratio}; to offer both, send two formats",
        (false, false) => "is empty; set {w, h}, or {wmin, wratio, hratio}",
        (true, false) if fixed.contains(&0) => "needs both w and h above 0",
        (false, true) if flexible.contains(&0) => "needs wmin, wratio and hratio, all above 0",
        _ => return Ok(()),
    };
    require(false, "", problem)
}

fn validate_stream(stream: &Stream<'_>) -> Checked {
    require(
        stream.mimes.as_ref().is_some_and(|mimes| !mimes.is_empty()),
        "mimes",
        "must list at least one MIME type",
    )
}
