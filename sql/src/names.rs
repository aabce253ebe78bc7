//! Finds what a name means, and what a wrong one was probably meant to be.

/// The remedy for a wrong name: "; did you mean `x`?" if one of those known is close to it, and else nothing.
pub fn suggestion<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let wrong = wrong.to_lowercase();
    let allowed = (wrong.chars().count() / 3).clamp(1, 3);
    let is_of_like_length = |name: &&str| name.len().abs_diff(wrong.len()) <= 4 * allowed;
    let distances = known
        .into_iter()
        .filter(is_of_like_length)
        .map(|name| (strsim::osa_distance(&wrong, &name.to_lowercase()), name));
    let nearest =
        distances.filter(|&(distance, name)| distance <= allowed && distance < name.len().max(wrong.len())).min();
    nearest.map_or_else(String::new, |(_, name)| format!("; did you mean `{name}`?"))
}
