//! What the prompt does besides editing: completion of keywords and names, and highlighting.

use std::borrow::Cow;
use std::cell::RefCell;
use std::time::Duration;

use rustyline::completion::{Completer, FilenameCompleter, Pair};
use rustyline::highlight::{CmdKind, Highlighter};
use rustyline::hint::Hinter;
use rustyline::validate::Validator;
use rustyline::{Context, Helper};
use tidemill_net::driver::{Client, Settings};
use tidemill_net::tls::Trust;
use tidemill_sql::expr::text::{quoted, quoted_name};
use tidemill_sql::parser::lexer::{Kind, token_at};

use super::highlight::{KEYWORDS, highlighted};
use crate::shape::{folded, text_of};
use crate::text::printable;

const NAMES_MAX: usize = 200;
const TABLES_DESCRIBED_MAX: usize = 8;
/// A Tab must not hang the prompt.
const PATIENCE: Duration = Duration::from_secs(2);
const BEFORE_TABLE: [&str; 8] = ["from", "join", "into", "table", "stable", "using", "describe", "view"];

pub struct Assistant {
    settings: Settings,
    trust: Option<Trust>,
    /// Its own, made at the first Tab, so that a slow answer never costs the shell its connection.
    client: RefCell<Option<Client>>,
    pub database: Option<String>,
    /// The statement's earlier lines.
    pub earlier: String,
}

impl Assistant {
    pub fn new(settings: &Settings, trust: Option<Trust>) -> Self {
        let settings =
            Settings { database: None, connect_timeout: PATIENCE, reply_timeout: Some(PATIENCE), ..settings.clone() };
        Self { settings, trust, client: None.into(), database: None, earlier: String::new() }
    }

    /// The first column. Whatever fails only means that less is offered.
    fn ask(&self, sql: &str) -> Vec<String> {
        let mut client = self.client.borrow_mut();
        if client.as_ref().is_none_or(Client::is_closed) {
            *client = Client::connect_with(&self.settings, self.trust.as_ref()).ok();
        }
        let found = client.as_mut().and_then(|client| client.query(sql).ok()?.gather().ok()).unwrap_or_default();
        (0..found.rows).map(|row| text_of(&found.columns[0].value(row))).collect()
    }

    fn tables(&self, database: Option<&str>, start: &str) -> Vec<String> {
        let Some(database) = database.map(quoted) else { return Vec::new() };
        let pattern = quoted(&format!("{}%", start.to_ascii_lowercase()));
        let of = |(name, table)| {
            let condition = format!("db_name = {database} AND lower({name}) LIKE {pattern}");
            self.ask(&format!("SELECT {name} FROM information_schema.{table} WHERE {condition} LIMIT {NAMES_MAX}"))
        };
        [("stable_name", "ins_stables"), ("view_name", "ins_views"), ("table_name", "ins_tables")]
            .into_iter()
            .flat_map(of)
            .collect()
    }

    /// Of the tables that the statement names.
    fn columns(&self, tokens: &[&str]) -> Vec<String> {
        let after_keyword = (1..tokens.len()).filter(|&at| is_among(tokens[at - 1], &BEFORE_TABLE));
        let tables = after_keyword.filter_map(|at| match tokens[at..] {
            [database, ".", table, ..] => Some((folded(database), folded(table))),
            _ => Some((self.database.clone()?, folded(tokens[at]))),
        });
        let describe = |(database, table): (String, String)| {
            self.ask(&format!("DESCRIBE {}.{}", quoted_name(&database), quoted_name(&table)))
        };
        tables.take(TABLES_DESCRIBED_MAX).flat_map(describe).collect()
    }

    fn candidates(&self, before: &str, start: &str, after: &str) -> Vec<String> {
        let (before, whole) = (format!("{}{before}", self.earlier), format!("{}{before}{start}{after}", self.earlier));
        let databases = || self.ask("SHOW DATABASES");
        let (names, wants_words) = match tokens(&before)[..] {
            [] => (Vec::new(), true),
            [.., word] if is_among(word, &["use", "database"]) => (databases(), false),
            [.., word, database, "."] if is_among(word, &BEFORE_TABLE) => {
                (self.tables(Some(&folded(database)), start), false)
            }
            [.., word] if is_among(word, &BEFORE_TABLE) => {
                ([self.tables(self.database.as_deref(), start), databases()].concat(), false)
            }
            [.., last] => (self.columns(&tokens(&whole)), last != "."),
        };
        let fits = |name: &str| name.get(..start.len()).is_some_and(|own| own.eq_ignore_ascii_case(start));
        let is_safe = |name: &&String| fits(name) && printable(name.as_bytes()) == **name;
        let mut found: Vec<_> = names.iter().filter(is_safe).map(|name| as_typed(name)).collect();
        // The table's own columns are what is wanted, where there are any.
        if wants_words && found.is_empty() {
            let words = KEYWORDS
                .split(' ')
                .chain(tidemill_sql::function_names().map(|name| -> &str { name }))
                .filter(|word| fits(word));
            let is_lower = start.contains(char::is_lowercase);
            found.extend(words.map(|word| if is_lower { word.to_lowercase() } else { word.to_uppercase() }));
        }
        found.sort();
        found.dedup();
        found
    }
}

fn tokens(sql: &str) -> Vec<&str> {
    let all = std::iter::successors(Some(token_at(sql, 0)), |token| Some(token_at(sql, token.span.end)));
    all.take_while(|token| token.kind != Kind::End).map(|token| token.text(sql)).collect()
}

fn is_among(word: &str, words: &[&str]) -> bool {
    words.iter().any(|known| known.eq_ignore_ascii_case(word))
}

fn as_typed(name: &str) -> String {
    let is_bare = tokens(name) == [name] && token_at(name, 0).kind == Kind::Word && folded(name) == name;
    if is_bare { name.to_owned() } else { quoted_name(name) }
}

impl Completer for Assistant {
    type Candidate = Pair;

    fn complete(&self, line: &str, position: usize, _: &Context) -> rustyline::Result<(usize, Vec<Pair>)> {
        let (typed, after) = line.split_at(position);
        let words = tokens(typed);
        let is_in_path =
            matches!(words[..], [.., word, path] if is_among(word, &["file"]) && path.starts_with(['\'', '"']));
        if is_in_path || typed.contains(">>") || (words.len() > 1 && is_among(words[0], &["source"])) {
            return FilenameCompleter::new().complete_path(line, position);
        }
        let before = typed.trim_end_matches(|letter: char| letter.is_alphanumeric() || letter == '_');
        let candidates = self.candidates(before, &typed[before.len()..], after);
        Ok((
            before.len(),
            candidates.into_iter().map(|word| Pair { display: word.clone(), replacement: word }).collect(),
        ))
    }
}

impl Highlighter for Assistant {
    fn highlight<'l>(&self, line: &'l str, _: usize) -> Cow<'l, str> {
        highlighted(line).into()
    }

    fn highlight_char(&self, _: &str, _: usize, kind: CmdKind) -> bool {
        kind != CmdKind::MoveCursor
    }
}

impl Hinter for Assistant {
    type Hint = String;
}

impl Validator for Assistant {}

impl Helper for Assistant {}
