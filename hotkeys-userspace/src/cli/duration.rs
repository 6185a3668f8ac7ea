//! Lengths of time, as people type them.

use std::time::Duration;

/// Seconds, or a length with units. Above 0.
pub fn parse(text: &str) -> Result<Duration, String> {
    let length = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        // A capital M would be months.
        Err(_) => humantime::parse_duration(&text.to_ascii_lowercase()).ok(),
    };
    let cure = "expected seconds above 0, such as 10, or a time such as 30s or 2m";
    length.filter(|length| !length.is_zero()).ok_or_else(|| cure.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bare_number_is_seconds() {
        for (text, millis) in
            [("1.5", 1500), ("30s", 30_000), ("2M", 120_000), ("1m30s", 90_000), ("250ms", 250)]
        {
            assert_eq!(parse(text), Ok(Duration::from_millis(millis)));
        }
        for text in ["0", "0s", "-1", "-1s", "nan", "inf", "", "5x"] {
            assert!(parse(text).is_err(), "{text}");
        }
    }
}
