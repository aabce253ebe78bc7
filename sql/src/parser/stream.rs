//! The statements on streams and snodes, in the grammar of TDengine 3.0 to 3.3.6.

use tidemill_core::schema::ColumnSpec;
use tidemill_core::{DnodeId, Error, Result, error};

use super::Parser;
use crate::ast::{CreateStream, Expr, Name, StreamAction, StreamOptions, StreamStatement, Trigger};

/// The words that can follow a stream's name in the grammar of 3.3.7 only.
const NEWER_WORDS: [&str; 9] = [
    "period",
    "interval",
    "sliding",
    "session",
    "state_window",
    "event_window",
    "count_window",
    "from",
    "stream_options",
];

impl Parser<'_> {
    pub(super) fn stream_statement(&mut self) -> Result<Option<StreamStatement>> {
        let resume = StreamAction::Resume { skips_untreated: false };
        let actions =
            [("DROP STREAM", StreamAction::Drop), ("PAUSE STREAM", StreamAction::Pause), ("RESUME STREAM", resume)];
        Ok(Some(if self.eat("CREATE STREAM") {
            StreamStatement::Create(Box::new(self.create_stream()?))
        } else if let Some(mut action) = self.eat_one_of(&actions) {
            let if_exists = self.eat("IF EXISTS");
            if let StreamAction::Resume { skips_untreated } = &mut action {
                *skips_untreated = self.eat("IGNORE UNTREATED");
            }
            StreamStatement::Control { name: self.stream_name()?, if_exists, action }
        } else if self.eat("CREATE SNODE") {
            StreamStatement::CreateSnode(self.snode()?)
        } else if self.eat("DROP SNODE") {
            StreamStatement::DropSnode(self.snode()?)
        } else {
            return Ok(None);
        }))
    }

    /// The keys of PARTITION BY, which in a stream may have aliases.
    pub(super) fn partition_keys(&mut self) -> Result<Vec<Expr>> {
        if self.partition_aliases.is_none() {
            return self.keys();
        }
        self.expect("BY")?;
        let (keys, aliases) = self.list(|parser| Ok((parser.expr()?, parser.alias()?)))?.into_iter().unzip();
        self.partition_aliases = Some(aliases);
        Ok(keys)
    }

    fn snode(&mut self) -> Result<DnodeId> {
        self.expect("ON DNODE")?;
        self.unsigned().map(DnodeId)
    }

    fn stream_name(&mut self) -> Result<Name> {
        let name = self.name()?;
        if self.is_at_symbol(b'.') { Err(self.newer_grammar()) } else { Ok(name) }
    }

    fn newer_grammar(&self) -> Error {
        self.unsupported(
            "the stream grammar of TDengine 3.3.7 is",
            "; give the name without a database, and write CREATE STREAM name [TRIGGER AT_ONCE] INTO stable AS \
             SELECT _wstart, avg(v) FROM source PARTITION BY tbname INTERVAL(1m)",
        )
    }

    fn create_stream(&mut self) -> Result<CreateStream> {
        let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.stream_name()?);
        if self.is_any_word(self.token, &NEWER_WORDS) {
            return Err(self.newer_grammar());
        }
        let mut options = StreamOptions::default();
        while !self.eat("INTO") {
            self.stream_option(&mut options)?;
        }
        let target = self.table_name()?;
        let columns = self.is_at_symbol(b'(').then(|| self.parenthesised(|parser| parser.list(Self::target_column)));
        let columns = columns.transpose()?;
        let tags = self.after("TAGS", |parser| parser.parenthesised(|parser| parser.list(Self::target_tag)))?;
        let tags = tags.unwrap_or_default();
        let subtable = self.after("SUBTABLE", |parser| parser.parenthesised(Self::expr))?;
        self.expect("AS")?;
        self.partition_aliases = Some(Vec::new());
        let (query, aliases) = (self.query()?, self.partition_aliases.take().unwrap_or_default());
        if self.is_at("notify") {
            return Err(self.unsupported("NOTIFY is", "; subscribe to the stream's target instead"));
        }
        Ok(CreateStream { name, if_not_exists, options, target, columns, tags, subtable, query, aliases })
    }

    fn target_tag(&mut self) -> Result<ColumnSpec> {
        let tag = ColumnSpec::new(self.name()?.text, self.data_type(None)?);
        if self.is_at("comment") {
            return Err(self.unsupported("a COMMENT on a tag is", "; leave it out"));
        }
        Ok(tag)
    }

    fn target_column(&mut self) -> Result<Name> {
        let name = self.name()?;
        if self.is_any_word(self.token, &["primary", "composite"]) {
            return Err(self.unsupported("a composite key in a stream's target is", "; PARTITION BY that column"));
        }
        Ok(name)
    }

    fn stream_option(&mut self, options: &mut StreamOptions) -> Result<()> {
        let start = self.token.span;
        let is_repeated = if self.eat("TRIGGER") {
            options.trigger.replace(self.trigger()?).is_some()
        } else if self.eat("WATERMARK") {
            options.watermark.replace(self.expr()?).is_some()
        } else if self.eat("IGNORE EXPIRED") {
            options.ignores_expired.replace(self.zero_or_one()?).is_some()
        } else if self.eat("IGNORE UPDATE") {
            options.ignores_updates.replace(self.zero_or_one()?).is_some()
        } else if self.eat("FILL_HISTORY") {
            let fills = self.zero_or_one()?;
            // History is always read in the background.
            self.eat("ASYNC");
            options.fills_history.replace(fills).is_some()
        } else if self.eat("DELETE_MARK") {
            options.delete_mark.replace(self.expr()?).is_some()
        } else {
            return Err(self.expected("INTO, TRIGGER, WATERMARK, IGNORE EXPIRED, IGNORE UPDATE or FILL_HISTORY"));
        };
        if is_repeated { Err(start.locate(self.sql, error!(SYNTAX, "this option is given twice"))) } else { Ok(()) }
    }

    fn trigger(&mut self) -> Result<Trigger> {
        match () {
            () if self.eat("AT_ONCE") => Ok(Trigger::AtOnce),
            () if self.eat("WINDOW_CLOSE") => Ok(Trigger::WindowClose),
            () if self.eat("MAX_DELAY") => self.expr().map(Trigger::MaxDelay),
            () if self.eat("FORCE_WINDOW_CLOSE") => Ok(Trigger::ForceWindowClose),
            () if self.eat("CONTINUOUS_WINDOW_CLOSE") => {
                self.after("RECALCULATE", Self::expr).map(Trigger::ContinuousWindowClose)
            }
            () => Err(self.expected("AT_ONCE, WINDOW_CLOSE, MAX_DELAY, FORCE_WINDOW_CLOSE or CONTINUOUS_WINDOW_CLOSE")),
        }
    }

    fn zero_or_one(&mut self) -> Result<bool> {
        match self.token.text(self.sql) {
            "0" | "1" => Ok(self.advance().text(self.sql) == "1"),
            _ => Err(self.expected("0 or 1")),
        }
    }
}
