//! One object of a job file. Keys may be in any case, and a number or a switch may be a string.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use serde_json::{Map, Value};

use crate::{Failure, warn};

pub struct Section {
    /// Such as `databases[0].dbinfo.`, with the last dot.
    place: String,
    members: Map<String, Value>,
}

impl Section {
    pub fn new(place: String, value: Value) -> Result<Self, Failure> {
        let Value::Object(members) = value else {
            let name = if place.is_empty() { "a job" } else { &place };
            return Err(format!("{name} must be an object in braces").into());
        };
        let members = members.into_iter().map(|(key, value)| (key.trim().to_lowercase(), value)).collect();
        Ok(Self { place: if place.is_empty() { place } else { place + "." }, members })
    }

    /// Warns of the keys that `read` leaves.
    pub fn read<T>(mut self, read: impl FnOnce(&mut Self) -> Result<T, Failure>) -> Result<T, Failure> {
        let outcome = read(&mut self)?;
        if !self.members.is_empty() {
            let keys = Vec::from_iter(self.members.keys().map(String::as_str)).join(", ");
            let place = self.place.strip_suffix('.').unwrap_or("the job");
            warn(format!("these keys of {place} have no effect: {keys}"));
        }
        Ok(outcome)
    }

    pub fn fault(&self, key: &str, message: impl Display) -> Failure {
        format!("{}{key}: {message}", self.place).into()
    }

    pub fn missing(&self, key: &str) -> Failure {
        let nearest = tidemill_core::suggestion(key, self.members.keys().map(String::as_str));
        let nearest = nearest.replace("did you mean", "is it misspelled as");
        format!("{}{key} is missing{nearest}", self.place).into()
    }

    pub fn warn(&self, key: &str, message: impl Display) {
        warn(self.fault(key, message));
    }

    /// Lets a key go by another name as well.
    pub fn alias(&mut self, other: &str, key: &str) {
        if !self.members.contains_key(key)
            && let Some(value) = self.members.remove(other)
        {
            self.members.insert(key.to_owned(), value);
        }
    }

    /// Takes those of the keys that ask for nothing, which is what they get.
    pub fn pass_over_if_off(&mut self, keys: &[&str]) {
        let is_off = |value: &Value| ["", "0", "no", "false"].contains(&scalar(value).unwrap_or("x".into()).as_str());
        self.members.retain(|key, value| !(keys.contains(&key.as_str()) && is_off(value)));
    }

    pub fn keys(&self) -> Vec<String> {
        self.members.keys().cloned().collect()
    }

    /// An empty string counts as absent, as does `null`.
    pub fn text(&mut self, key: &str) -> Result<Option<String>, Failure> {
        let Some(value) = self.members.remove(key) else { return Ok(None) };
        let text = scalar(&value).ok_or_else(|| self.fault(key, "give one value, not a list or an object"))?;
        Ok(Some(text).filter(|text| !text.is_empty()))
    }

    pub fn required_text(&mut self, key: &str) -> Result<String, Failure> {
        self.text(key)?.ok_or_else(|| self.missing(key))
    }

    /// `parse` gives the remedy for a text that it cannot read.
    pub fn parsed<T, E: Display>(
        &mut self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, E>,
    ) -> Result<Option<T>, Failure> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        parse(text.trim()).map(Some).map_err(|remedy| self.fault(key, format!("{text:.80?} will not do; {remedy}")))
    }

    pub fn number<T>(&mut self, key: &str, range: RangeInclusive<T>) -> Result<Option<T>, Failure>
    where
        T: FromStr + PartialOrd + Display,
    {
        self.parsed(key, |text| {
            let number = text.parse().ok().or_else(|| text.parse::<f64>().ok()?.to_string().parse().ok());
            let remedy = || format!("give a whole number from {} to {}", range.start(), range.end());
            number.filter(|number| range.contains(number)).ok_or_else(remedy)
        })
    }

    pub fn milliseconds(&mut self, key: &str) -> Result<Option<Duration>, Failure> {
        Ok(self.number(key, 0..=u32::MAX)?.map(|ms| Duration::from_millis(ms.into())))
    }

    pub fn choice(&mut self, key: &str, choices: &[&'static str]) -> Result<Option<&'static str>, Failure> {
        self.parsed(key, |text| {
            let known = choices.iter().copied().find(|choice| choice.eq_ignore_ascii_case(text));
            known.ok_or_else(|| format!("give one of {}", choices.join(", ")))
        })
    }

    pub fn switch(&mut self, key: &str) -> Result<Option<bool>, Failure> {
        self.parsed(key, |text| switch(text).ok_or(r#"give "yes" or "no""#))
    }

    /// A lone value is a list of one.
    fn list(&mut self, key: &str) -> Vec<Value> {
        match self.members.remove(key) {
            None | Some(Value::Null) => Vec::new(),
            Some(Value::Array(values)) => values,
            Some(value) => vec![value],
        }
    }

    /// `None` stands for a `null`.
    pub fn texts(&mut self, key: &str) -> Result<Vec<Option<String>>, Failure> {
        let values = self.list(key);
        let text = |value: &Value| scalar(value).map(|text| Some(text).filter(|_| !value.is_null()));
        values.iter().map(text).collect::<Option<_>>().ok_or_else(|| self.fault(key, "list only strings and numbers"))
    }

    pub fn sections(&mut self, key: &str) -> Result<Vec<Self>, Failure> {
        let values = self.list(key).into_iter().enumerate();
        values.map(|(position, value)| Self::new(format!("{}{key}[{position}]", self.place), value)).collect()
    }

    pub fn required_sections(&mut self, key: &str) -> Result<Vec<Self>, Failure> {
        Some(self.sections(key)?).filter(|sections| !sections.is_empty()).ok_or_else(|| self.missing(key))
    }

    pub fn section(&mut self, key: &str) -> Result<Option<Self>, Failure> {
        self.members.remove(key).map(|value| Self::new(format!("{}{key}", self.place), value)).transpose()
    }

    pub fn required_section(&mut self, key: &str) -> Result<Self, Failure> {
        self.section(key)?.ok_or_else(|| self.missing(key))
    }
}

pub fn switch(text: &str) -> Option<bool> {
    match text.to_ascii_lowercase().as_str() {
        "yes" | "true" | "1" => Some(true),
        "no" | "false" | "0" => Some(false),
        _ => None,
    }
}

fn scalar(value: &Value) -> Option<String> {
    match value {
        Value::Null => Some(String::new()),
        Value::String(text) => Some(text.clone()),
        // JSON may spell a whole number as 1e6 or 10.0.
        Value::Number(number) if number.is_f64() => number.as_f64().map(|number| number.to_string()),
        Value::Bool(_) | Value::Number(_) => Some(value.to_string()),
        Value::Array(_) | Value::Object(_) => None,
    }
}
