//! Quantities as flags and `cluster.toml` spell them. Each function is a clap `value_parser`.

use std::time::Duration;

/// Keeps sums and small multiples of durations far from overflow.
const MAX_DURATION: Duration = Duration::from_secs(366 * 24 * 3600);

/// `20ms`, `1.5s`, `2min`.
pub fn duration(text: &str) -> Result<Duration, String> {
    match humantime::parse_duration(text.trim()) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) => Err(format!("`{text}` is longer than a year")),
        Err(_) => Err(format!("`{text}` is not a duration: write it with a unit, as 20ms or 5s")),
    }
}

/// A [`duration`] that is not zero.
pub fn positive_duration(text: &str) -> Result<Duration, String> {
    let positive = Some(duration(text)?).filter(|duration| !duration.is_zero());
    positive.ok_or_else(|| format!("`{text}` is no time at all: give a duration such as 5s"))
}

/// `100mbit`, in bits a second.
pub fn rate(text: &str) -> Result<u64, String> {
    let units = [("bit", 1e0), ("kbit", 1e3), ("mbit", 1e6), ("gbit", 1e9)];
    let bits = quantity(text, &units).filter(|bits| (1e3..=1e13).contains(bits));
    bits.map(|bits| bits.round() as u64).ok_or_else(|| {
        format!("`{text}` is not a rate from 1kbit to 10000gbit: write it as 100mbit or 1gbit")
    })
}

/// `1%`, as a fraction of one.
pub fn percentage(text: &str) -> Result<f64, String> {
    let percent = quantity(text, &[("%", 1.0)]).filter(|percent| *percent <= 100.0);
    (percent.or((text.trim() == "0").then_some(0.0)).map(|percent| percent / 100.0))
        .ok_or_else(|| format!("`{text}` is not a percentage from 0% to 100%: write it as 1%"))
}

/// `65536`, `64KiB` or `2MiB`, in bytes.
pub fn size(text: &str) -> Result<u32, String> {
    let units = [("", 1.0), ("b", 1.0), ("kib", 1024.0), ("mib", 1024.0 * 1024.0)];
    let whole = |bytes: &f64| bytes.fract() == 0.0 && *bytes <= f64::from(u32::MAX);
    (quantity(text, &units).filter(whole).map(|bytes| bytes as u32))
        .ok_or_else(|| format!("`{text}` is not a size: write it as 65536, 64KiB or 2MiB"))
}

/// `256MiB`, `100GB` or `1.5TiB`, in bytes.
pub fn disk_size(text: &str) -> Option<u64> {
    let binary = [("kib", 10), ("mib", 20), ("gib", 30), ("tib", 40)];
    let binary = binary.map(|(name, power)| (name, 2f64.powi(power)));
    let decimal = [("kb", 1e3), ("mb", 1e6), ("gb", 1e9), ("tb", 1e12)];
    quantity(text, &[binary, decimal].concat()).map(|bytes| bytes as u64)
}

/// A number without a sign, times the factor of the unit that follows it.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let text = text.trim();
    let unit = text.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
    let number: f64 = text[..text.len() - unit.len()].parse().ok()?;
    let (_, factor) = units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit.trim()))?;
    Some(number * factor)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quantities_are_read_with_their_units() {
        assert_eq!(duration("20ms"), Ok(Duration::from_millis(20)));
        assert_eq!(duration("1.5s"), Ok(Duration::from_millis(1500)));
        assert_eq!(duration("0"), Ok(Duration::ZERO));
        assert_eq!(rate("2.5 Mbit"), Ok(2_500_000));
        assert_eq!(percentage("0.5%"), Ok(0.005));
        assert_eq!(percentage("0"), Ok(0.0));
        assert_eq!(size("2MiB"), Ok(2 << 20));
        assert_eq!(size("70000"), Ok(70_000));
    }

    #[test]
    fn a_quantity_that_could_mean_two_things_or_nothing_is_refused() {
        assert!(["20", "-1s", "999years", ""].iter().all(|text| duration(text).is_err()));
        assert!(positive_duration("0s").is_err());
        assert!(["100", "100mb", "0mbit", "1e3mbit"].iter().all(|text| rate(text).is_err()));
        assert!(["1", "0.01", "101%", "-1%", "nan%"].iter().all(|text| percentage(text).is_err()));
        assert!(["2MB", "0.5", "4096MiB"].iter().all(|text| size(text).is_err()));
    }
}
