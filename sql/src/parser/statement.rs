//! Which statement a text is, and those that neither query nor define.

use tidemill_core::Result;

use super::Parser;
use super::lexer::Kind;
use crate::ast::{Explain, InsertTarget, Maintain, Name, Show, Statement, TableName, Using, ValuesAt, Work};

const FIRST_WORDS: [&str; 16] = [
    "SELECT", "INSERT", "DELETE", "CREATE", "ALTER", "DROP", "SHOW", "DESCRIBE", "EXPLAIN", "USE", "FLUSH", "COMPACT",
    "TRIM", "KILL", "GRANT", "REVOKE",
];

/// The statements of TDengine that Tidemill does not run: their first word, what they do, and what to do instead.
const UNSUPPORTED: [(&[&str], &str, &str); 5] = [
    (
        &["restore", "merge", "assign"],
        "this statement is",
        "; damaged replicas are rebuilt by themselves, and RESTORE DNODE replaces a disk",
    ),
    (
        &["start", "stop", "recalculate"],
        "the stream grammar of TDengine 3.3.7 is",
        "; use PAUSE STREAM and RESUME STREAM",
    ),
    (&["update"], "UPDATE is", "; INSERT a row with the same key to overwrite its columns"),
    (&["with"], "WITH is", "; put the subquery in FROM, or create a view"),
    (&["scan", "rollup", "reload"], "this statement is", ""),
];

impl Parser<'_> {
    pub(super) fn statement(&mut self) -> Result<Statement> {
        if self.is_at_query() {
            self.query().map(Statement::Query)
        } else if self.eat("INSERT") {
            self.insert()
        } else if self.eat("DELETE") {
            self.expect("FROM")?;
            Ok(Statement::Delete { table: self.table_name()?, filter: self.after("WHERE", Self::expr)? })
        } else if let Some(statement) = self.topic_statement()? {
            Ok(Statement::Topic(statement))
        } else if let Some(statement) = self.account_statement()? {
            Ok(Statement::Account(statement))
        } else if let Some(statement) = self.cluster_statement()? {
            Ok(Statement::Cluster(statement))
        } else if let Some(statement) = self.stream_statement()? {
            Ok(Statement::Stream(statement))
        } else if let Some(definition) = self.definition()? {
            Ok(Statement::Define(definition))
        } else if self.eat("SHOW") {
            self.show().map(Statement::Show)
        } else if self.eat("DESCRIBE") || self.eat("DESC") {
            self.table_name().map(Statement::Describe)
        } else if self.eat("EXPLAIN") {
            self.explain().map(Statement::Explain)
        } else if self.eat("USE") {
            self.name().map(Statement::Use)
        } else if self.eat("SET TIMEZONE") {
            self.string().map(Statement::SetTimeZone)
        } else if self.eat("KILL QUERY") {
            self.string().map(Statement::KillQuery)
        } else if self.is_at("kill") {
            Err(self.unsupported("KILL of anything but a QUERY or a TRANSACTION is", ""))
        } else if self.eat("RESET QUERY CACHE") {
            Ok(Statement::ResetQueryCache)
        } else if let Some(maintain) = self.maintain()? {
            Ok(Statement::Maintain(maintain))
        } else if let Some((_, what, remedy)) =
            UNSUPPORTED.iter().find(|(words, ..)| self.is_any_word(self.token, words))
        {
            Err(self.unsupported(what, remedy))
        } else {
            Err(self.expected_one_of("a statement", &FIRST_WORDS))
        }
    }

    fn explain(&mut self) -> Result<Explain> {
        let (mut analyze, mut verbose) = (false, false);
        loop {
            if self.eat("ANALYZE") {
                analyze = true;
            } else if self.eat("VERBOSE") {
                verbose = self.eat_one_of(&[("TRUE", true), ("FALSE", false)]).unwrap_or(true);
            } else if self.is_at("ratio") {
                return Err(self.unsupported("RATIO is", "; leave it out, since ANALYZE always runs the whole query"));
            } else {
                return Ok(Explain { analyze, verbose, query: self.query()? });
            }
        }
    }

    fn insert(&mut self) -> Result<Statement> {
        self.expect("INTO")?;
        let mut targets = Vec::new();
        loop {
            let mut target = self.insert_head()?;
            if targets.is_empty() && self.is_at_query() {
                return Ok(Statement::InsertQuery(target, self.query()?));
            }
            if self.is_at("file") {
                return Err(
                    self.unsupported("FILE is", "; the server reads no client's files, so run this in `tidemill sql`")
                );
            }
            self.expect("VALUES")?;
            target.rows = self.skip_values()?;
            targets.push(target);
            loop {
                self.eat_symbol(b',');
                if !self.is_at_symbol(b'(') {
                    break;
                }
                self.skip_values()?;
            }
            if matches!(self.token.kind, Kind::End | Kind::Symbol(b';')) {
                return Ok(Statement::Insert(targets));
            }
        }
    }

    /// The column list may stand before or after USING.
    fn insert_head(&mut self) -> Result<InsertTarget> {
        let columns = |parser: &mut Self| {
            (parser.is_at_symbol(b'(') && !parser.is_at_query()).then(|| parser.names()).transpose()
        };
        let (table, early) = (self.table_name()?, columns(self)?);
        let using = self.after("USING", Self::using)?.map(Box::new);
        Ok(InsertTarget {
            table,
            using,
            columns: if early.is_some() { early } else { columns(self)? },
            rows: ValuesAt(0),
        })
    }

    /// What follows USING.
    pub(super) fn using(&mut self) -> Result<Using> {
        let supertable = self.table_name()?;
        let tags = self.is_at_symbol(b'(').then(|| self.names()).transpose()?;
        self.expect("TAGS")?;
        Ok(Using { supertable, tags, values: self.skip_values()?, options: self.table_options()? })
    }

    fn maintain(&mut self) -> Result<Option<Maintain>> {
        let works = [
            ("FLUSH", Work::Flush),
            ("TRIM", Work::Trim),
            ("SSMIGRATE", Work::Trim),
            ("S3MIGRATE", Work::Trim),
            ("COMPACT", Work::Compact { start: None, end: None }),
        ];
        let Some((_, work)) = works.into_iter().find(|(word, _)| self.eat(word)) else { return Ok(None) };
        let mut maintain =
            Maintain { work, database: self.after("DATABASE", Self::name)?, vgroups: Vec::new(), ignored: Vec::new() };
        if maintain.database.is_none() {
            maintain.database = self.qualifier()?;
            if !self.eat("VGROUPS IN") {
                return Err(self.expected("DATABASE or VGROUPS IN"));
            }
            maintain.vgroups = self.parenthesised(|parser| parser.list(Self::unsigned))?;
        }
        if let Work::Compact { start, end } = &mut maintain.work {
            (*start, *end) = (self.after("START WITH", Self::expr)?, self.after("END WITH", Self::expr)?);
        }
        maintain.ignored.extend(["META_ONLY", "FORCE", "WAL"].into_iter().filter(|word| self.eat(word)));
        if self.after("BWLIMIT", Self::unsigned::<u64>)?.is_some() {
            maintain.ignored.push("BWLIMIT");
        }
        Ok(Some(maintain))
    }

    /// Takes `name.` if that comes next.
    fn qualifier(&mut self) -> Result<Option<Name>> {
        if self.peek().kind != Kind::Symbol(b'.') {
            return Ok(None);
        }
        let name = self.name()?;
        self.advance();
        Ok(Some(name))
    }

    fn show(&mut self) -> Result<Show> {
        if self.eat("CREATE DATABASE") {
            self.name().map(Show::CreateDatabase)
        } else if self.eat("CREATE TABLE") || self.eat("CREATE STABLE") || self.eat("CREATE VTABLE") {
            self.table_name().map(Show::CreateTable)
        } else if self.eat("CREATE VIEW") {
            self.table_name().map(Show::CreateView)
        } else if self.eat("TAGS") {
            self.shown_table().map(Show::Tags)
        } else if self.eat("INDEXES") || self.eat("INDEX") {
            self.shown_table().map(Show::Indexes)
        } else if self.eat("TABLE DISTRIBUTED") {
            self.table_name().map(Show::Distribution)
        } else if self.eat("TABLE TAGS") {
            let columns = if self.is_at("from") { Vec::new() } else { self.list(Self::name)? };
            Ok(Show::TableTags { table: self.shown_table()?, columns })
        } else {
            self.show_list()
        }
    }

    /// `FROM table [FROM database]`.
    fn shown_table(&mut self) -> Result<TableName> {
        self.expect("FROM")?;
        let table = self.table_name()?;
        Ok(TableName { database: self.after("FROM", Self::name)?.map(|name| name.text).or(table.database), ..table })
    }

    /// Words, among which a database's name and an id may stand.
    fn show_list(&mut self) -> Result<Show> {
        let (span, mut words, mut database, mut id) = (self.token.span, Vec::new(), None, None);
        loop {
            if database.is_none() {
                database = self.qualifier()?;
            }
            match self.token.kind {
                Kind::Integer if id.is_none() => id = Some(self.unsigned()?),
                Kind::Word if self.is_at("from") => database = self.after("FROM", Self::name)?,
                Kind::Word if !self.is_at("like") && words.len() < 4 => words.push(self.advance().text(self.sql)),
                _ if words.is_empty() => return Err(self.expected("what to show, such as DATABASES or TABLES")),
                _ => break,
            }
        }
        let like = self.after("LIKE", Self::string)?.map(|pattern| pattern.text);
        Ok(Show::List { words: words.join(" ").to_ascii_uppercase(), database, id, like, span })
    }
}
