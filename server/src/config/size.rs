//! Sizes as people write them.

const UNITS: [&str; 5] = ["B", "KiB", "MiB", "GiB", "TiB"];

/// `512MiB`, `512M` and `0.5 gb` are one size: every unit is a power of 1024.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let digits = text.trim().trim_end_matches(|character: char| character.is_ascii_alphabetic());
    let unit = text.trim()[digits.len()..].to_ascii_uppercase();
    let letter = unit.strip_suffix("IB").or_else(|| unit.strip_suffix('B')).unwrap_or(&unit);
    let power = ["", "K", "M", "G", "T"].iter().position(|known| *known == letter);
    let bytes = digits.trim().parse::<f64>().ok().zip(power).map(|(count, power)| count * 1024_f64.powi(power as i32));
    let in_range = bytes.filter(|bytes| (0.0..=(1_u64 << 60) as f64).contains(bytes));
    in_range
        .map(|bytes| bytes as u64)
        .ok_or_else(|| format!("`{text}` is not a size; write one such as 512MiB or 4GiB"))
}

pub fn format_size(bytes: u64) -> String {
    let power = (bytes.max(1).ilog(1024) as usize).min(UNITS.len() - 1);
    let count = format!("{:.1}", bytes as f64 / 1024_f64.powi(power as i32));
    format!("{} {}", count.trim_end_matches(".0"), UNITS[power])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_spelling_is_read() {
        for text in ["512MiB", "512M", "512 mb", "0.5GiB", " 524288k ", "536870912", "536870912B"] {
            assert_eq!(parse_size(text), Ok(512 << 20), "{text}");
        }
        for text in ["", "MiB", "-1G", "1,5G", "3 apples", "1e30T", "NaN"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
        assert_eq!([0, 1536, 512 << 20].map(format_size), ["0 B", "1.5 KiB", "512 MiB"]);
    }
}
