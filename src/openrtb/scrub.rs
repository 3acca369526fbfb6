//! Removes what identifies a user from a bid request.

use crate::json::{Json, Object};
use crate::privacy::coarsen_address;

/// OpenRTB's device fields that are no id. Anything else here or in `device.ext` may be an id under some vendor's name.
const HARMLESS_DEVICE: [&str; 26] = [
    "ua",
    "sua",
    "geo",
    "dnt",
    "lmt",
    "ip",
    "ipv6",
    "devicetype",
    "make",
    "model",
    "os",
    "osv",
    "hwv",
    "h",
    "w",
    "ppi",
    "pxratio",
    "js",
    "geofetch",
    "flashver",
    "language",
    "langb",
    "carrier",
    "mccmnc",
    "connectiontype",
    "ext",
];
const HARMLESS_DEVICE_EXT: [&str; 5] = ["atts", "prebid", "cdep", "vpw", "vph"];
/// Likewise in `user` and `user.ext`, where only the record of consent is sure to be no id.
const HARMLESS_USER: [&str; 3] = ["consent", "geo", "ext"];
const HARMLESS_USER_EXT: [&str; 3] =
    ["consent", "ConsentedProvidersSettings", "consented_providers_settings"];
const COARSE_GEO: [&str; 7] = ["country", "region", "utcoffset", "type", "ipservice", "lat", "lon"];

pub fn anonymize(request: &mut Object<'_>, coppa: bool) {
    request.object_mut("ext").map(|ext| ext.remove("eids"));
    if let Some(user) = request.object_mut("user") {
        user.retain(|key, _| HARMLESS_USER.contains(&key));
        if let Some(ext) = user.object_mut("ext") {
            ext.retain(|key, _| HARMLESS_USER_EXT.contains(&key));
        }
        coarsen_geo(user, coppa);
    }
    if let Some(device) = request.object_mut("device") {
        device.retain(|key, _| HARMLESS_DEVICE.contains(&key));
        if let Some(ext) = device.object_mut("ext") {
            ext.retain(|key, _| HARMLESS_DEVICE_EXT.contains(&key));
        }
        for key in ["ip", "ipv6"] {
            // An address that cannot be read cannot be coarsened, so it goes.
            match device.text(key).and_then(|text| text.trim().parse().ok()) {
                Some(address) => device.set(key, coarsen_address(address).to_string()),
                None => drop(device.remove(key)),
            }
        }
        coarsen_geo(device, coppa);
    }
}

fn coarsen_geo(owner: &mut Object<'_>, coppa: bool) {
    let Some(geo) = owner.object_mut("geo") else { return };
    geo.retain(|key, _| COARSE_GEO.contains(&key));
    for key in ["lat", "lon"] {
        if let Some(Json::Number(text)) = geo.remove(key).filter(|_| !coppa)
            && let Some(degrees) = text.parse::<f64>().ok().filter(|degrees| degrees.is_finite())
        {
            geo.set(key, Json::number(format!("{degrees:.2}")));
        }
    }
}
