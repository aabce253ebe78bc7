//! The statements of InfluxQL with which agents and loaders set up their database. All else is asked in SQL.

use std::iter::Peekable;
use std::str::Chars;

use tidemill_core::{Error, Result, bail, error};

use crate::line::excerpt;

const STATEMENTS_MAX: usize = 100;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Statement {
    ShowDatabases,
    CreateDatabase(String, Policy),
    DropDatabase(String),
}

/// What follows `WITH`.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Policy {
    /// `None` keeps rows for ever.
    pub duration_minutes: Option<u32>,
    pub replication: Option<u32>,
    pub shard_minutes: Option<u32>,
    pub name: Option<String>,
}

/// Reads statements with semicolons between them.
pub fn parse(text: &str) -> Result<Vec<Statement>> {
    let (mut parser, mut statements) = (Parser(text.chars().peekable()), Vec::new());
    while let Some(next) = parser.peek() {
        if next == ';' {
            parser.0.next();
        } else if statements.len() == STATEMENTS_MAX {
            bail!(STATEMENT_TOO_LONG, "a request has at most {STATEMENTS_MAX} statements; split it");
        } else {
            statements.push(parser.statement()?);
            if !parser.is_at_end() {
                return Err(parser.expected("the statement's end"));
            }
        }
    }
    Ok(statements)
}

struct Parser<'a>(Peekable<Chars<'a>>);

impl Parser<'_> {
    fn statement(&mut self) -> Result<Statement> {
        let (verb, noun) = (self.word(), self.word());
        match (&*verb.to_ascii_uppercase(), &*noun.to_ascii_uppercase()) {
            ("SHOW", "DATABASES") => Ok(Statement::ShowDatabases),
            ("CREATE", "DATABASE") => Ok(Statement::CreateDatabase(self.name()?, self.policy()?)),
            ("DROP", "DATABASE") => Ok(Statement::DropDatabase(self.name()?)),
            _ => bail!(
                UNSUPPORTED,
                "of InfluxQL only SHOW DATABASES, CREATE DATABASE and DROP DATABASE are served; POST SQL to /rest/sql"
            ),
        }
    }

    fn policy(&mut self) -> Result<Policy> {
        let mut policy = Policy::default();
        if !self.eat("WITH") {
            return Ok(policy);
        }
        while !self.is_at_end() {
            if self.eat("DURATION") {
                policy.duration_minutes = self.minutes()?;
            } else if self.eat("REPLICATION") {
                policy.replication = Some(self.read("a number of replicas", |word| word.parse().ok())?);
            } else if self.eat("SHARD") && self.eat("DURATION") {
                policy.shard_minutes = self.minutes()?;
            } else if self.eat("NAME") {
                policy.name = Some(self.name()?);
            } else {
                return Err(self.expected("DURATION, REPLICATION, SHARD DURATION or NAME"));
            }
        }
        Ok(policy)
    }

    /// `None` for INF, or for zero, which means the same.
    fn minutes(&mut self) -> Result<Option<u32>> {
        if self.eat("INF") {
            return Ok(None);
        }
        Ok(Some(self.read("a duration such as 30d or 1h30m", minutes)?).filter(|&minutes| minutes > 0))
    }

    /// Bare, or in double quotes.
    fn name(&mut self) -> Result<String> {
        if self.peek() != Some('"') {
            return self.read("a name", |word| (!word.is_empty()).then(|| word.to_owned()));
        }
        self.0.next();
        let mut name = String::new();
        loop {
            name.push(match self.0.next() {
                Some('"') => return Ok(name),
                Some('\\') => self.0.next().map_or('\\', |escaped| if escaped == 'n' { '\n' } else { escaped }),
                Some(character) => character,
                None => bail!(INCOMPLETE_STATEMENT, "the name `{}` lacks its closing quote", excerpt(name)),
            });
        }
    }

    /// Takes the next word if `convert` knows it.
    fn read<T>(&mut self, what: &str, convert: impl Fn(&str) -> Option<T>) -> Result<T> {
        let mut ahead = Self(self.0.clone());
        let found = convert(&ahead.word()).ok_or_else(|| self.expected(what))?;
        *self = ahead;
        Ok(found)
    }

    fn eat(&mut self, keyword: &str) -> bool {
        self.read(keyword, |word| word.eq_ignore_ascii_case(keyword).then_some(())).is_ok()
    }

    fn word(&mut self) -> String {
        self.peek();
        std::iter::from_fn(|| self.0.next_if(|&character| character.is_alphanumeric() || character == '_')).collect()
    }

    fn is_at_end(&mut self) -> bool {
        matches!(self.peek(), None | Some(';'))
    }

    /// Passes blanks, and gives the character after them.
    fn peek(&mut self) -> Option<char> {
        while self.0.next_if(|character| character.is_whitespace()).is_some() {}
        self.0.peek().copied()
    }

    fn expected(&self, what: &str) -> Error {
        let near = excerpt(self.0.clone().take(40).collect::<String>().trim());
        error!(SYNTAX, "expected {what} at `{near}`; a name with other characters than letters needs double quotes")
    }
}

/// Rounded up, so that nothing expires early.
fn minutes(mut duration: &str) -> Option<u32> {
    let mut seconds = 0u64;
    loop {
        let (count, rest) = duration.split_at(duration.find(|character: char| !character.is_ascii_digit())?);
        let (unit, rest) = rest.split_at_checked(1)?;
        let seconds_per_unit = match unit {
            "s" => 1,
            "m" => 60,
            "h" => 3600,
            "d" => 86_400,
            "w" => 604_800,
            _ => return None,
        };
        seconds = seconds.checked_add(count.parse::<u64>().ok()?.checked_mul(seconds_per_unit)?)?;
        if rest.is_empty() {
            return seconds.div_ceil(60).try_into().ok();
        }
        duration = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_statements_of_agents_are_read() {
        let text = r#"show databases; drop database Old;; CREATE DATABASE "a \"b\\`" ;
            CREATE DATABASE x WITH DURATION 1w1d REPLICATION 1 SHARD DURATION 90m NAME "p"; create database y with duration 0s"#;
        let policy = Policy {
            duration_minutes: Some(8 * 1440),
            replication: Some(1),
            shard_minutes: Some(90),
            name: Some("p".into()),
        };
        let expected = [
            Statement::ShowDatabases,
            Statement::DropDatabase("Old".into()),
            Statement::CreateDatabase("a \"b\\`".into(), Policy::default()),
            Statement::CreateDatabase("x".into(), policy),
            Statement::CreateDatabase("y".into(), Policy::default()),
        ];
        assert_eq!(parse(text).unwrap(), expected);
    }

    #[test]
    fn refusals_name_their_cause() {
        for (text, cause) in [
            ("SELECT * FROM cpu", "/rest/sql"),
            ("DROP DATABASE", "expected a name"),
            ("DROP DATABASE a-b", "double quotes"),
            ("DROP DATABASE \"a", "closing quote"),
            ("CREATE DATABASE a WITH DURATION 5", "a duration"),
            ("CREATE DATABASE a WITH DURATION 99999999999w", "a duration"),
            ("CREATE DATABASE a WITH KEEP 1d", "expected DURATION"),
            (&"SHOW DATABASES;".repeat(101), "at most 100"),
        ] {
            assert!(parse(text).unwrap_err().message.contains(cause), "{text}");
        }
    }
}
