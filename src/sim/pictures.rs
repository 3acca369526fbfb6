//! The images and landing pages of the simulated advertisers.

use super::catalog::{self, Topic};

pub fn draw(topic: &str, file: &str) -> Option<String> {
    let Topic { colors: [dark, light], icon, .. } = catalog::find(topic)?;
    let icon = |transform: &str| {
        format!(
            r##"<path d="{icon}" transform="{transform}" fill="none" stroke="#fff" stroke-width="1.3" stroke-linecap="round" stroke-linejoin="round"/>"##
        )
    };
    let (width, height, content) = match file.strip_suffix(".svg")? {
        "logo" => (
            96,
            96,
            format!(
                r#"<rect width="96" height="96" rx="22" fill="{dark}"/>{}"#,
                icon("translate(18 18) scale(2.5)")
            ),
        ),
        product => {
            let variant = i32::from(product.parse::<u8>().ok().filter(|index| *index < 3)?);
            let (sun_x, tilt) = (520 - 200 * variant, 10 * variant - 10);
            let backdrop = format!(
                r##"<linearGradient id="g" x2="1" y2="1" gradientTransform="rotate({} .5 .5)"><stop stop-color="{dark}"/><stop offset="1" stop-color="{light}"/></linearGradient>
<rect width="640" height="360" fill="url(#g)"/><circle cx="{sun_x}" cy="60" r="150" fill="#fff" opacity=".12"/><circle cx="320" cy="180" r="125" fill="{dark}" opacity=".4"/>"##,
                90 * variant
            );
            (640, 360, backdrop + &icon(&format!("rotate({tilt} 320 180) translate(236 96) scale(7)")))
        }
    };
    Some(format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" viewBox="0 0 {width} {height}">{content}</svg>"#
    ))
}

pub fn shop_page(topic: &str) -> Option<String> {
    let Topic { id, brand, .. } = catalog::find(topic)?;
    Some(format!(
        "<!doctype html><title>{brand}</title><body style=\"font-family: system-ui; text-align: center; margin-top: 15vh\">\
         <img src=\"/images/{id}/logo.svg\" alt=\"\"><h1>{brand}</h1><p>A made-up advertiser in the Gavel demo. Your click came through the exchange."
    ))
}
