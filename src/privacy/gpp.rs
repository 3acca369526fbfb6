//! Finds the US opt-outs and the EU consent string inside a Global Privacy Platform string.

use super::bits::Bits;

pub const TCF_EU: i64 = 2;
const US_PRIVACY: i64 = 6;
const MAX_SECTIONS: usize = 64;

/// The sections in force, by id.
#[derive(Debug, Default)]
pub struct Gpp<'a>(Vec<(i64, &'a str)>);

impl<'a> Gpp<'a> {
    pub fn parse(text: &'a str, in_force: &[i64]) -> Option<Self> {
        let mut parts = text.trim().split('~');
        let mut header = Bits::new(parts.next()?)?;
        if header.number(6)? != 3 {
            return None;
        }
        header.skip(6);
        let mut ids = Vec::new();
        let mut last = 0;
        for _ in 0..header.number(12)? {
            let is_range = header.flag()?;
            let first = last + i64::from(header.fibonacci()?);
            last = if is_range { first + i64::from(header.fibonacci()?) } else { first };
            ids.extend((first..=last).take(MAX_SECTIONS - ids.len()));
        }
        Some(Self(
            ids.into_iter()
                .zip(parts)
                .filter(|(id, _)| in_force.is_empty() || in_force.contains(id))
                .collect(),
        ))
    }

    pub fn tcf_consent(&self) -> Option<&'a str> {
        self.0.iter().find(|(id, _)| *id == TCF_EU).map(|(_, section)| *section)
    }

    /// Whether the user opted out of sale, sharing or targeted advertising.
    pub fn us_opt_out(&self) -> bool {
        self.0.iter().any(|&(id, section)| match id {
            US_PRIVACY => super::us_privacy_opts_out(section),
            _ => opts_out(id, section).unwrap_or(false),
        })
    }
}

fn opts_out(id: i64, section: &str) -> Option<bool> {
    // After the version come some two-bit fields, mostly notices, and then the two-bit opt-outs.
    let (notices, opt_outs) = match id {
        7 => (6, 3),
        11 | 18 => (4, 2),
        8..=23 => (3, 2),
        24..=27 => (5, 2),
        _ => return None,
    };
    // A section may begin with a header, which starts with its id where the core has a version.
    let is_header =
        |segment: &&str| Bits::new(segment).and_then(|mut bits| bits.number(6)).map(i64::from) == Some(id);
    let mut segments = section.split('.').skip_while(is_header);
    let mut core = Bits::new(segments.next()?)?;
    core.skip(6 + 2 * notices);
    // Global Privacy Control has a segment of its own: the type 1 in two bits, and then the flag.
    let has_gpc = |segment: &str| {
        segment.len() <= 4 && Bits::new(segment).and_then(|mut bits| bits.number(3)) == Some(0b011)
    };
    Some((0..opt_outs).any(|_| core.number(2) == Some(1)) || segments.any(has_gpc))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_opt_outs_from_the_sections_in_force() {
        let opted_out = |text, in_force| Gpp::parse(text, in_force).is_some_and(|gpp| gpp.us_opt_out());
        // National section: the sale opt-out is the first two bits of the fourth character.
        assert!(opted_out("DBABLA~BVVaAAAAAA.QA", &[7]));
        assert!(!opted_out("DBABLA~BVVqAAAAAA.QA", &[7]));
        assert!(!opted_out("DBABLA~BVVaAAAAAA.QA", &[8]));
        // California.
        assert!(opted_out("DBABBg~BVYAAAAA", &[]));
        assert!(!opted_out("DBABBg~BVoAAAAA", &[]));
        // Minnesota, Maryland, Indiana, Kentucky and Rhode Island.
        for text in [
            "DBABIYA~BEQAAAQA.QA",
            "DBABEYA~BQRA.QA",
            "DBABUYA~BQRA.AAA",
            "DBABCYA~BQRA.AAA",
            "DBABSYA~BQRA.AAA",
        ] {
            assert!(opted_out(text, &[]), "{text}");
        }
        assert!(opted_out("DBABBg~BVoAAAAA.YA", &[]), "Global Privacy Control");
        // An EU section followed by a US Privacy string.
        assert!(opted_out("DBACNY~consent~1YYN", &[6]));
        assert_eq!(Gpp::parse("DBACNY~consent~1YYN", &[]).unwrap().tcf_consent(), Some("consent"));
        assert!(!opted_out("not gpp", &[]));
    }
}
