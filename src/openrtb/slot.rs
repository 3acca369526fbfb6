//! One imp, as its bids are judged.

use super::view::Imp;
use crate::auction::{Money, USD};
use crate::config::MediaType;
use crate::json::{FieldError, NumberText};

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

impl Slot {
    pub fn floors(&self) -> impl Iterator<Item = &Floor> {
        [&self.floor].into_iter().chain(self.deals.iter().map(|(_, floor)| floor))
    }

    pub fn new(imp: &Imp<'_>) -> Result<Self, FieldError> {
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
