//! CREATE, ALTER and DROP.

use tidemill_core::schema::{ColumnCompression, ColumnSpec, Role, SchemaChange};
use tidemill_core::{Error, Result};

use super::Parser;
use super::lexer::Kind;
use crate::ast::{
    Alteration, ColumnDefinition, ColumnRef, CreateChild, CreateTable, Definition, Literal, Name, Setting,
    SourceColumn, TableName, TableWord,
};

const TABLE_WORDS: [(&str, TableWord); 3] =
    [("TABLE", TableWord::Table), ("STABLE", TableWord::Stable), ("VTABLE", TableWord::Vtable)];
const ROLES: [(&str, Role); 2] = [("COLUMN", Role::Column), ("TAG", Role::Tag)];
const TABLE_OPTIONS: [&str; 9] =
    ["comment", "ttl", "sma", "keep", "virtual", "rollup", "watermark", "max_delay", "delete_mark"];

/// What TDengine can define and Tidemill cannot: the word after the verb, what it is, and what to do instead.
const UNSUPPORTED: [(&[&str], &str, &str); 5] = [
    (&["account", "role", "token"], "accounts, roles and stored tokens are", "; use CREATE USER and GRANT"),
    (&["bnode", "anode"], "this kind of node is", ""),
    (&["dnode", "local", "all", "cluster"], "changing settings by SQL is", "; restart the server with them"),
    (&["function", "aggregate"], "user-defined functions are", ""),
    (&["rsma"], "RSMA is", "; CREATE TSMA speeds up aggregates and keeps the rows"),
];

impl Parser<'_> {
    pub(super) fn definition(&mut self) -> Result<Option<Definition>> {
        if self.eat("CREATE") {
            self.create().map(Some)
        } else if self.eat("ALTER") {
            self.alter().map(Some)
        } else {
            self.after("DROP", Self::drop)
        }
    }

    fn unknown_object(&self) -> Error {
        match UNSUPPORTED.iter().find(|(words, ..)| self.is_any_word(self.token, words)) {
            Some((_, what, remedy)) => self.unsupported(what, remedy),
            None => {
                let objects = ["DATABASE", "TABLE", "STABLE", "VTABLE", "VIEW", "INDEX"];
                self.expected_one_of("DATABASE, TABLE, STABLE, VTABLE, VIEW or INDEX", &objects)
            }
        }
    }

    fn create(&mut self) -> Result<Definition> {
        let or_replace = self.eat("OR REPLACE");
        if self.eat("VIEW") {
            let name = self.table_name()?;
            self.expect("AS")?;
            Ok(Definition::CreateView { name, query: Box::new(self.query()?), or_replace })
        } else if or_replace && !self.is_any_word(self.token, &["function", "aggregate"]) {
            Err(self.expected("VIEW"))
        } else if self.eat("DATABASE") {
            let if_not_exists = self.eat("IF NOT EXISTS");
            Ok(Definition::CreateDatabase { if_not_exists, name: self.name()?, options: self.database_options()? })
        } else if self.eat("INDEX") {
            let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.table_name()?);
            self.expect("ON")?;
            Ok(Definition::CreateIndex {
                name,
                table: self.table_name()?,
                tag: self.parenthesised(Self::name)?,
                if_not_exists,
            })
        } else if let Some(tsma) = self.create_tsma()? {
            Ok(Definition::CreateTsma(tsma))
        } else if let Some(kind) = self.eat_one_of(&TABLE_WORDS) {
            self.create_table(kind)
        } else {
            Err(self.unknown_object())
        }
    }

    fn create_table(&mut self, kind: TableWord) -> Result<Definition> {
        let if_not_exists = self.eat("IF NOT EXISTS");
        if self.is_at("using") {
            return Err(
                self.unsupported("creating tables from a FILE is", " by the server; run this in `tidemill sql`")
            );
        }
        let name = self.table_name()?;
        if kind == TableWord::Vtable && self.is_at_virtual_child() {
            let sources = if self.is_at("using") {
                Vec::new()
            } else {
                self.parenthesised(|parser| parser.list(Self::child_source))?
            };
            return Ok(Definition::CreateChildren(vec![self.child(name, if_not_exists, Some(sources))?]));
        }
        if kind == TableWord::Table && self.is_at("using") {
            let mut children = vec![self.child(name, if_not_exists, None)?];
            while self.eat_symbol(b',') || self.is_name(self.token) {
                let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.table_name()?);
                children.push(self.child(name, if_not_exists, None)?);
            }
            return Ok(Definition::CreateChildren(children));
        }
        let is_virtual = kind == TableWord::Vtable;
        let definitions =
            |parser: &mut Self| parser.parenthesised(|parser| parser.list(|parser| parser.column(is_virtual)));
        let columns = definitions(self)?;
        if kind == TableWord::Stable && !self.is_at("tags") {
            return Err(self.expected("TAGS"));
        }
        let tags = if is_virtual { None } else { self.after("TAGS", definitions)? }.unwrap_or_default();
        let options = self.table_options()?;
        Ok(Definition::CreateTable(CreateTable { name, if_not_exists, is_virtual, columns, tags, options }))
    }

    /// Whether USING comes next, or follows the list that does.
    fn is_at_virtual_child(&self) -> bool {
        let mut ahead = Self::at(self.sql, self.token.span.start);
        (!ahead.is_at_symbol(b'(') || ahead.skip_values().is_ok()) && ahead.is_at("using")
    }

    fn child(
        &mut self,
        name: TableName,
        if_not_exists: bool,
        sources: Option<Vec<(Option<Name>, SourceColumn)>>,
    ) -> Result<CreateChild> {
        self.expect("USING")?;
        Ok(CreateChild { name, if_not_exists, using: self.using()?, sources })
    }

    fn child_source(&mut self) -> Result<(Option<Name>, SourceColumn)> {
        let name = self.is_word(self.peek(), "from").then(|| self.name()).transpose()?;
        self.eat("FROM");
        Ok((name, self.source_column()?))
    }

    fn source_column(&mut self) -> Result<SourceColumn> {
        let first = self.name()?;
        self.expect_symbol(b'.')?;
        let mut column = ColumnRef { database: None, table: Some(first.text), name: self.name_or_keyword()?.text };
        if self.eat_symbol(b'.') {
            column = ColumnRef { database: column.table, table: Some(column.name), name: self.name_or_keyword()?.text };
        }
        Ok(SourceColumn { column, span: self.since(first.span) })
    }

    fn column(&mut self, takes_source: bool) -> Result<ColumnDefinition> {
        let name = self.name()?;
        let mut spec = ColumnSpec::new(name.text, self.data_type(None)?);
        self.compression(&mut spec.compression)?;
        let is_key = self.eat("PRIMARY KEY") || self.eat("COMPOSITE KEY");
        self.compression(&mut spec.compression)?;
        let source = if takes_source { self.after("FROM", Self::source_column)? } else { None };
        Ok(ColumnDefinition { spec, is_key, source, span: self.since(name.span) })
    }

    fn compression(&mut self, compression: &mut ColumnCompression) -> Result<()> {
        loop {
            let ColumnCompression { encode, compress, level } = compression;
            let settings = [("ENCODE", encode), ("COMPRESS", compress), ("LEVEL", level)];
            let Some((_, setting)) = settings.into_iter().find(|(word, _)| self.eat(word)) else { return Ok(()) };
            *setting = Some(self.string()?.text.to_ascii_lowercase());
        }
    }

    fn database_options(&mut self) -> Result<Vec<Setting>> {
        let mut options = Vec::new();
        while self.token.kind == Kind::Word {
            options.push(if self.is_at("retentions") { self.retentions()? } else { self.setting()? });
        }
        Ok(options)
    }

    /// Its values are each level's length and keep in turn, with NULL for `-`.
    fn retentions(&mut self) -> Result<Setting> {
        let span = self.advance().span;
        let value = |parser: &mut Self| parser.literal()?.ok_or_else(|| parser.expected("a duration such as 7d"));
        let levels = self.list(|parser| {
            parser.count_node()?;
            let length = if parser.eat_symbol(b'-') { Literal::Null } else { value(parser)? };
            parser.expect_symbol(b':')?;
            Ok([length, value(parser)?])
        })?;
        Ok(Setting { name: "RETENTIONS".to_owned(), values: levels.concat(), span })
    }

    /// A word that USING follows is the name of the next child instead.
    pub(super) fn table_options(&mut self) -> Result<Vec<Setting>> {
        let mut options = Vec::new();
        while self.is_any_word(self.token, &TABLE_OPTIONS) && !self.is_word(self.peek(), "using") {
            options.push(self.setting()?);
        }
        Ok(options)
    }

    fn setting(&mut self) -> Result<Setting> {
        let name = self.name_or_keyword()?;
        let values = if self.is_at_symbol(b'(') {
            self.names()?.into_iter().map(|name| Literal::String(name.text)).collect()
        } else {
            let mut values = Vec::new();
            // A comma that a name follows separates two children.
            while values.is_empty() || (!self.is_name(self.peek()) && self.eat_symbol(b',')) {
                self.count_node()?;
                values.push(self.literal()?.ok_or_else(|| self.expected("the option's value"))?);
            }
            values
        };
        Ok(Setting { name: name.text.to_ascii_uppercase(), values, span: name.span })
    }

    fn alter(&mut self) -> Result<Definition> {
        if self.eat("DATABASE") {
            let (name, options) = (self.name()?, self.database_options()?);
            if options.is_empty() {
                Err(self.expected("an option"))
            } else {
                Ok(Definition::AlterDatabase { name, options })
            }
        } else if let Some(kind) = self.eat_one_of(&TABLE_WORDS) {
            Ok(Definition::AlterTable { kind, table: self.table_name()?, action: self.alteration()? })
        } else if self.eat("LOCAL") {
            self.alter_local()
        } else {
            Err(self.unknown_object())
        }
    }

    fn role(&mut self) -> Result<Role> {
        self.eat_one_of(&ROLES).ok_or_else(|| self.expected("COLUMN or TAG"))
    }

    fn alteration(&mut self) -> Result<Alteration> {
        let schema = |change| Ok(Alteration::Schema(vec![change], None));
        if self.eat("ADD") {
            let (role, column) = (self.role()?, self.column(true)?);
            if column.is_key {
                return Err(self.unsupported("adding to a table's key is", "; copy the rows to a new table"));
            }
            Ok(Alteration::Schema(vec![SchemaChange::Add(role, column.spec)], column.source))
        } else if self.eat("DROP") {
            schema(SchemaChange::Drop(self.role()?, self.name()?.text))
        } else if self.eat("RENAME") {
            schema(SchemaChange::Rename { role: self.role()?, from: self.name()?.text, to: self.name()?.text })
        } else if self.eat("MODIFY") {
            self.modification()
        } else if self.eat("SET TAG") {
            let assignment =
                |parser: &mut Self| Ok((parser.name()?, parser.expect_symbol(b'=').and_then(|()| parser.expr())?));
            self.list(assignment).map(Alteration::SetTags)
        } else if self.eat("ALTER COLUMN") {
            let column = self.name()?;
            self.expect("SET")?;
            Ok(Alteration::SetSource(column, if self.eat("NULL") { None } else { Some(self.source_column()?) }))
        } else {
            match self.table_options()? {
                options if options.is_empty() => {
                    Err(self.expected("ADD, DROP, MODIFY, RENAME, SET TAG, COMMENT or TTL"))
                }
                options => Ok(Alteration::Options(options)),
            }
        }
    }

    fn modification(&mut self) -> Result<Alteration> {
        let (role, name, mut changes) = (self.role()?, self.name()?.text, Vec::new());
        if role == Role::Tag || !self.is_any_word(self.token, &["encode", "compress", "level"]) {
            changes.push(SchemaChange::Widen(role, name.clone(), self.data_type(None)?));
        }
        let mut compression = ColumnCompression::default();
        self.compression(&mut compression)?;
        if compression != ColumnCompression::default() {
            changes.push(SchemaChange::SetCompression(name, compression));
        }
        Ok(Alteration::Schema(changes, None))
    }

    fn drop(&mut self) -> Result<Definition> {
        if self.eat("DATABASE") {
            Ok(Definition::DropDatabase { if_exists: self.eat("IF EXISTS"), name: self.name()? })
        } else if self.eat("VIEW") {
            Ok(Definition::DropView { if_exists: self.eat("IF EXISTS"), name: self.table_name()? })
        } else if self.eat("INDEX") {
            Ok(Definition::DropIndex { if_exists: self.eat("IF EXISTS"), name: self.table_name()? })
        } else if self.eat("TSMA") {
            Ok(Definition::DropTsma { if_exists: self.eat("IF EXISTS"), name: self.table_name()? })
        } else if let Some(kind) = self.eat_one_of(&TABLE_WORDS) {
            let tables = self.list(|parser| {
                let if_exists = parser.eat("IF EXISTS");
                Ok((parser.table_name()?, if_exists))
            })?;
            Ok(Definition::DropTables { kind, tables })
        } else {
            Err(self.unknown_object())
        }
    }
}
