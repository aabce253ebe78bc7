//! CREATE, ALTER and DROP USER, GRANT and REVOKE, and the hiding of passwords.

use std::borrow::Cow;

use tidemill_core::catalog::account::{Privilege, UserOption};
use tidemill_core::{Error, Result, error};

use super::Parser;
use super::lexer::Kind;
use crate::ast::{AccountStatement, GrantClause, GrantTarget, Name, Password, Span, TableName, UserSettings};

const PRIVILEGES: [(&str, Option<Privilege>); 6] = [
    ("ALL PRIVILEGES", None),
    ("ALL", None),
    ("READ", Some(Privilege::Read)),
    ("WRITE", Some(Privilege::Write)),
    ("ALTER", Some(Privilege::Alter)),
    ("SUBSCRIBE", Some(Privilege::Subscribe)),
];

type Switch = fn(bool) -> UserOption;

const SWITCHES: [(&str, Switch); 3] =
    [("ENABLE", UserOption::Enabled), ("SYSINFO", UserOption::SeesSystem), ("CREATEDB", UserOption::CreatesDatabases)];

/// The statement as it may be shown or logged: cut short where a password may start.
pub fn without_password(sql: &str) -> Cow<'_, str> {
    password_start(sql).map_or(sql.into(), |start| format!("{} ***", sql[..start].trim_end()).into())
}

/// Keeps the parser's error from quoting a statement that may hold a password.
pub(super) fn discreet(sql: &str, error: Error) -> Error {
    if password_start(sql).is_some() { Span::without_excerpt(error) } else { error }
}

/// Goes by words rather than by the grammar, since a mistyped statement holds its password too.
fn password_start(sql: &str) -> Option<usize> {
    let mut parser = Parser::at(sql, 0);
    while parser.token.kind != Kind::End {
        let word = parser.advance();
        if parser.is_any_word(word, &["create", "alter"]) && parser.eat("USER") {
            parser.eat("IF NOT EXISTS");
            return Some(if parser.token.kind == Kind::Word { parser.token.span.end } else { parser.taken_end });
        }
        if parser.is_any_word(word, &["pass", "password"])
            && (parser.is_at_string() || parser.token.kind == Kind::Unclosed)
        {
            return Some(word.span.end);
        }
    }
    None
}

impl Parser<'_> {
    pub(super) fn account_statement(&mut self) -> Result<Option<AccountStatement>> {
        Ok(Some(if self.eat("CREATE USER") {
            let (if_not_exists, name, settings) = (self.eat("IF NOT EXISTS"), self.name()?, self.user_settings()?);
            if settings.password.is_none() {
                return Err(self.expected("PASS and a password in quotes"));
            }
            AccountStatement::CreateUser { name, settings, if_not_exists }
        } else if self.eat("ALTER USER") {
            AccountStatement::AlterUser { name: self.name()?, settings: self.user_settings()? }
        } else if self.eat("DROP USER") {
            AccountStatement::DropUser { if_exists: self.eat("IF EXISTS"), name: self.name()? }
        } else if self.eat("GRANT") {
            AccountStatement::Grant(self.grant_clause("TO")?)
        } else if self.eat("REVOKE") {
            AccountStatement::Revoke(self.grant_clause("FROM")?)
        } else {
            return Ok(None);
        }))
    }

    /// One or more.
    fn user_settings(&mut self) -> Result<UserSettings> {
        let mut settings = UserSettings::default();
        loop {
            if self.eat("PASS") {
                settings.password = Some(Password(self.string()?.text));
            } else if let Some(switch) = self.eat_one_of(&SWITCHES) {
                match self.token.text(self.sql) {
                    digit @ ("0" | "1") => settings.switches.push(switch(digit == "1")),
                    _ => return Err(self.expected("0 or 1")),
                }
                self.advance();
            } else if self.is_at("host") || self.is_word(self.peek(), "host") {
                return Err(self.unsupported("limiting a user to some hosts is", "; use a firewall"));
            } else if self.token.kind == Kind::Word || settings == UserSettings::default() {
                return Err(self.expected("PASS, ENABLE, SYSINFO or CREATEDB"));
            } else {
                return Ok(settings);
            }
        }
    }

    fn grant_clause(&mut self, preposition: &str) -> Result<GrantClause> {
        let privileges = self.list(|parser| {
            parser.count_node()?;
            parser.eat_one_of(&PRIVILEGES).ok_or_else(|| parser.expected("ALL, READ, WRITE, ALTER or SUBSCRIBE"))
        })?;
        self.expect("ON")?;
        let on = self.grant_target(privileges.contains(&Some(Privilege::Subscribe)))?;
        let condition = self.after("WITH", Self::expr)?;
        self.expect(preposition)?;
        Ok(GrantClause { privileges, on, condition, user: self.name()? })
    }

    /// A bare name is a database's, unless it is subscribed to.
    fn grant_target(&mut self, subscribes: bool) -> Result<GrantTarget> {
        if self.eat_symbol(b'*') {
            if self.eat_symbol(b'.') && !self.eat_symbol(b'*') {
                return Err(self.here(error!(SYNTAX, "a table is granted in one database; write it as db.table")));
            }
            return Ok(GrantTarget::AllDatabases);
        }
        let first = self.name()?;
        if !self.eat_symbol(b'.') {
            return Ok(if subscribes { GrantTarget::Topic(first) } else { GrantTarget::Database(first) });
        }
        if self.eat_symbol(b'*') {
            return Ok(GrantTarget::Database(first));
        }
        let Name { text: name, .. } = self.name_or_keyword()?;
        Ok(GrantTarget::Table(TableName { span: self.since(first.span), database: Some(first.text), name }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::parser::parse_statement;

    #[test]
    fn no_spelling_of_a_statement_gives_its_password_away() {
        for sql in [
            "CREATE USER ada PASS 'Hush-hush1'",
            "alter /* who */ user ada pass \"Hush-hush1\" SYSINFO 2",
            "CREATE USER ada PASS Hush-hush1",
            "CREATE USER ada 'Hush-hush1'",
            "CREATE USER 'Hush-hush1'",
            "CREATE USER ada PASS 'Hush-hush1",
            "CREATE USER ada IDENTIFIED BY 'Hush-hush1'",
            "CRATE USER a PASS 'Hush-hush1'",
            "USE d; ALTER USER a PASS 'Hush-hush1'",
        ] {
            let shown = format!("{} {:?}", without_password(sql), parse_statement(sql));
            assert!(!shown.contains("Hush"), "{shown}");
        }
        assert_eq!(without_password("CREATE USER ada PASS 'x'"), "CREATE USER ada ***");
        assert_eq!(without_password("SELECT user, pass FROM t"), "SELECT user, pass FROM t");
    }
}
