//! Numbers as locales spell them.

use std::borrow::Cow;

const SIGNS: [char; 3] = ['+', '-', '\u{2212}'];
/// Whichever of the point and the comma is not the decimal mark is one of them.
const GROUPING: [char; 8] = ['.', ',', ' ', '\u{A0}', '\u{202F}', '\u{2009}', '\'', '\u{2019}'];

/// The decimal mark, if this number could have no other.
pub fn evident_mark(text: &str) -> Option<char> {
    match ['.', ','].map(|mark| plain_number(text, mark).is_some()) {
        [true, false] => Some('.'),
        [false, true] => Some(','),
        _ => None,
    }
}

/// With a point and no grouping, or `None` if it is no number under that decimal mark.
pub fn plain_number(text: &str, mark: char) -> Option<Cow<'_, str>> {
    if let Some(usual) = in_usual_form(text) {
        return plain_number(&usual, mark).map(|plain| plain.into_owned().into());
    }
    let is_digits = |text: &str| text.bytes().all(|byte| byte.is_ascii_digit());
    let unsigned = text.strip_prefix(SIGNS).unwrap_or(text);
    let (mantissa, exponent) = unsigned.split_at(unsigned.find(['e', 'E']).unwrap_or(unsigned.len()));
    let (whole, fraction) = mantissa.split_once(mark).unwrap_or((mantissa, ""));
    if whole.len() + fraction.len() == 0
        || !is_digits(fraction)
        || !(exponent.is_empty() || exponent[1..].parse::<i16>().is_ok())
    {
        return None;
    }
    if is_digits(whole) && text.is_ascii() && !text.starts_with('+') && !mantissa.contains(',') {
        return Some(text.into());
    }
    let groups: Vec<_> = whole.split(GROUPING).collect();
    if let [first, middle @ .., last] = &groups[..] {
        // India groups by two above the thousands.
        let is_even = [3, 2].iter().any(|&length| middle.iter().all(|group| group.len() == length));
        let is_address = groups.len() == 4 && groups.iter().all(|group| group.parse::<u8>().is_ok());
        let starts_well = (1..=3).contains(&first.len()) && !first.starts_with('0');
        if !(starts_well && is_even && last.len() == 3) || (is_address && whole.contains('.')) {
            return None;
        }
    }
    let sign = if unsigned.len() < text.len() && !text.starts_with('+') { "-" } else { "" };
    let (whole, point) = (groups.concat(), if fraction.is_empty() { "" } else { "." });
    is_digits(&whole).then(|| format!("{sign}{whole}{point}{fraction}{exponent}").into())
}

/// For accountants' `(1.5)` and `1.5-`, and the full-width digits of East Asia.
fn in_usual_form(text: &str) -> Option<String> {
    let is_wide = |character: char| ('＋'..='９').contains(&character);
    if text.starts_with(is_wide) {
        return Some(
            text.chars().map(|it| if is_wide(it) { char::from((it as u32 - 0xFEE0) as u8) } else { it }).collect(),
        );
    }
    let magnitude = text.strip_suffix('-').or_else(|| text.strip_prefix('(')?.strip_suffix(')'))?;
    let is_bare = |end: char| end.is_ascii_digit();
    (magnitude.starts_with(is_bare) && magnitude.ends_with(is_bare)).then(|| format!("-{magnitude}"))
}

/// Of a plain number.
pub fn is_whole(number: &str) -> bool {
    match number.split_once('.') {
        _ if number.contains(['e', 'E']) => number.parse::<f64>().is_ok_and(|value| value.fract() == 0.0),
        Some((_, fraction)) => fraction.bytes().all(|digit| digit == b'0'),
        None => true,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_spelling_gives_the_same_number() {
        for (text, mark) in
            [("-1234.5", '.'), ("\u{2212}1.234,5", ','), ("(1,234.5)", '.'), ("1 234,5-", ','), ("－１２３４．５", '.')]
        {
            assert_eq!(plain_number(text, mark).as_deref(), Some("-1234.5"), "{text}");
        }
        for text in ["", "-", "1,23", "1.2.3", "192.168.100.200", "(1", "1--", "e5"] {
            assert_eq!(plain_number(text, '.'), None, "{text}");
        }
    }
}
