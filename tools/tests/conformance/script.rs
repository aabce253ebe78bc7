//! The steps of a script and the comparison of answers, as `scripts/README.md` describes them.

use serde_json::Value;

const EXACT_CODES: [u16; 4] = [0x0381, 0x0388, 0x0603, 0x2603];

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Action {
    StartAfresh,
    Sql { ordered: bool },
    WriteLine,
}

pub struct Step<'a> {
    pub line: usize,
    pub action: Action,
    pub text: &'a str,
    pub answer: Answer,
}

#[derive(Debug, Clone, PartialEq)]
pub enum Answer {
    Ok,
    Error { code: Option<u16>, message: String },
    Rows { columns: Vec<(String, String)>, rows: Vec<Vec<Value>> },
}

pub fn parse(script: &str) -> Vec<Step<'_>> {
    let mut steps = Vec::new();
    for (text, line) in script.lines().zip(1..) {
        let action = match text.chars().next() {
            None | Some('#') => continue,
            Some('@') => Action::StartAfresh,
            Some(mark @ ('>' | '~')) => Action::Sql { ordered: mark == '>' },
            Some('<') => Action::WriteLine,
            Some(_) => {
                let step: &mut Step = steps.last_mut().expect("an answer comes before any step");
                step.answer.read_line(text).unwrap_or_else(|| panic!("line {line} is not part of an answer: {text}"));
                continue;
            }
        };
        steps.push(Step { line, action, text: text[1..].trim(), answer: Answer::Ok });
    }
    steps
}

impl Answer {
    fn read_line(&mut self, text: &str) -> Option<()> {
        if let Self::Rows { rows, .. } = self {
            rows.push(serde_json::from_str(text).ok()?);
        } else if let Some(columns) = text.strip_prefix('=') {
            *self = Self::Rows { columns: serde_json::from_str(columns).ok()?, rows: Vec::new() };
        } else if let Some(code) = text.strip_prefix("error ") {
            let code = code.strip_prefix("0x").and_then(|digits| u16::from_str_radix(digits, 16).ok());
            *self = Self::Error { code, message: String::new() };
        } else if text != "ok" {
            return None;
        }
        Some(())
    }

    pub fn is_met_by(&self, found: &Self, ordered: bool) -> bool {
        match (self, found) {
            (Self::Ok, Self::Ok) => true,
            (Self::Error { code, .. }, Self::Error { code: found, .. }) => {
                code == found || code.is_none_or(|code| !EXACT_CODES.contains(&code))
            }
            (Self::Rows { columns, rows }, Self::Rows { columns: found_columns, rows: found }) => {
                let mut unmatched: Vec<_> = found.iter().collect();
                let strike_off = |wanted: &Vec<Value>| {
                    let mut candidates = unmatched.iter().take(if ordered { 1 } else { usize::MAX });
                    let position = candidates.position(|found| same_row(wanted, found, columns));
                    position.map(|position| unmatched.remove(position)).is_some()
                };
                columns == found_columns && rows.len() == found.len() && rows.iter().all(strike_off)
            }
            _ => false,
        }
    }
}

fn same_row(wanted: &[Value], found: &[Value], columns: &[(String, String)]) -> bool {
    let close = |left: f64, right: f64, tolerance: f64| {
        (left - right).abs() <= (tolerance * left.abs().max(right.abs())).max(1e-12)
    };
    wanted.len() == found.len()
        && (wanted.iter().zip(found).zip(columns)).all(|((wanted, found), (_, data_type))| {
            match (data_type.as_str(), wanted.as_f64(), found.as_f64()) {
                ("FLOAT", Some(wanted), Some(found)) => close(wanted, found, 1e-6),
                ("DOUBLE", Some(wanted), Some(found)) => close(wanted, found, 1e-9),
                // JSON has one kind of number, so 1 and 1.0 are the same.
                ("JSON", Some(wanted), Some(found)) => wanted == found,
                _ => wanted == found,
            }
        })
}

impl std::fmt::Display for Answer {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Ok => write!(formatter, "ok"),
            Self::Error { code: Some(code), message } => write!(formatter, "error {code:#06x} {message}"),
            Self::Error { code: None, message } => write!(formatter, "error {message}"),
            Self::Rows { columns, rows } => {
                write!(formatter, "{} rows of {columns:?}", rows.len())?;
                rows.iter().take(12).try_for_each(|row| write!(formatter, "\n    {}", Value::from(row.clone())))
            }
        }
    }
}

#[test]
fn only_the_allowed_differences_pass() {
    let meets = |wanted: &str, found: &str, ordered| {
        let [wanted, found] = [wanted, found].map(|answer| parse(&format!("> q\n{answer}")).remove(0).answer);
        wanted.is_met_by(&found, ordered)
    };
    let doubles = |rows: &str| format!("= [[\"v\", \"DOUBLE\"]]\n{rows}");
    assert!(meets(&doubles("[1.0]\n[2.0]"), &doubles("[2]\n[1.0000000001]"), false));
    assert!(!meets(&doubles("[1.0]\n[2.0]"), &doubles("[2]\n[1]"), true));
    assert!(!meets(&doubles("[1.0]\n[1.0]"), &doubles("[1]\n[1.00001]"), false));
    assert!(!meets(&doubles("[0.0]"), &doubles("[null]"), true));
    assert!(!meets(&doubles("[1.0]"), "= [[\"v\", \"FLOAT\"]]\n[1.0]", true));
    assert!(meets("error 0x2600", "error 0x2602", true));
    assert!(!meets("error 0x2603", "error 0x2602", true));
    assert!(!meets("error line", "ok", true));
}
