//! `--retain` and the local setting `retain`.

use std::time::Duration;

use crate::storage::Retention;
use crate::text::units;

/// A replica keeps at least the two newest segments, whatever the limit.
const MIN_BYTES: u64 = 64 << 20;
const MIN_AGE: Duration = Duration::from_secs(1);

/// `100GiB`, `30d`, `30d,100GiB` or `all`.
pub fn parse_retention(text: &str) -> Result<Retention, String> {
    let mut retention = Retention::default();
    for limit in text.split(',').map(str::trim).filter(|_| text.trim() != "all") {
        let is_repeat = if let Some(bytes) = units::disk_size(limit) {
            if bytes < MIN_BYTES {
                return Err(format!("`{limit}` is too little to retain: the least is 64MiB"));
            }
            retention.bytes.replace(bytes).is_some()
        } else if limit.ends_with(['m', 'M']) {
            // A month that is read as a minute would delete the ledger.
            return Err(format!("`{limit}` is ambiguous: write the unit as min, months or MiB"));
        } else {
            let age = humantime::parse_duration(limit).ok();
            let age = age.filter(|age| *age >= MIN_AGE).ok_or_else(|| {
                format!("`{limit}` is neither a size nor an age: write it as 100GiB, 30d or all")
            })?;
            retention.age.replace(age).is_some()
        };
        if is_repeat {
            return Err(format!("`{text}` has two limits of one kind: write it as 30d,100GiB"));
        }
    }
    Ok(retention)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_retention_is_a_size_an_age_or_both_and_nothing_that_could_be_misread() {
        let (bytes, age) = (Some(100 << 30), Some(Duration::from_secs(30 * 24 * 3600)));
        assert_eq!(parse_retention("100GiB"), Ok(Retention { bytes, age: None }));
        assert_eq!(parse_retention("30d, 100GiB"), Ok(Retention { bytes, age }));
        assert_eq!(parse_retention("all"), Ok(Retention::default()));
        assert_eq!(parse_retention("2TB").unwrap().bytes, Some(2_000_000_000_000));
        assert!(["10years", "6months", "5min"].iter().all(|text| parse_retention(text).is_ok()));
        for text in ["", "100", "100M", "6m", "1MiB", "0s", "1d,2d", "all,1d"] {
            assert!(parse_retention(text).is_err(), "{text}");
        }
    }
}
