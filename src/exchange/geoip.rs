//! Looks addresses up in a MaxMind-format database, City or Country.

use std::net::IpAddr;
use std::path::Path;

use anyhow::Context;
use serde::Deserialize;

use crate::chat::Place;

pub struct GeoIp(maxminddb::Reader<Vec<u8>>);

#[derive(Default, Deserialize)]
#[serde(default)]
struct Record<'a> {
    #[serde(borrow)]
    country: Area<'a>,
    subdivisions: Vec<Area<'a>>,
    city: Area<'a>,
    location: Location<'a>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct Area<'a> {
    iso_code: Option<&'a str>,
    names: Names,
}

#[derive(Default, Deserialize)]
struct Names {
    en: Option<String>,
}

#[derive(Default, Deserialize)]
struct Location<'a> {
    time_zone: Option<&'a str>,
}

impl GeoIp {
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        maxminddb::Reader::open_readfile(path)
            .map(Self)
            .with_context(|| format!("cannot open the geoip_database {}", path.display()))
    }

    pub fn locate(&self, address: IpAddr) -> Option<Place> {
        let record: Record<'_> = self.0.lookup(address).ok()?.decode().ok()??;
        let region = record.subdivisions.into_iter().next().and_then(|area| area.names.en);
        Some(Place::new(record.country.iso_code, region, record.city.names.en, record.location.time_zone))
    }
}
