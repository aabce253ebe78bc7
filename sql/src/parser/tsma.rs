//! CREATE TSMA, CREATE RECURSIVE TSMA and CREATE SMA INDEX.

use tidemill_core::Result;

use super::Parser;
use crate::ast::{CreateTsma, Literal, TsmaKind};
use crate::time::Duration;

const KINDS: [(&str, TsmaKind); 3] =
    [("TSMA", TsmaKind::Plain), ("RECURSIVE TSMA", TsmaKind::Recursive), ("SMA INDEX", TsmaKind::Index)];

impl Parser<'_> {
    /// What follows CREATE, if it is one of these.
    pub(super) fn create_tsma(&mut self) -> Result<Option<CreateTsma>> {
        let Some(kind) = self.eat_one_of(&KINDS) else { return Ok(None) };
        let (if_not_exists, name) = (self.eat("IF NOT EXISTS"), self.table_name()?);
        self.expect("ON")?;
        let (source, mut calls) = (self.table_name()?, Vec::new());
        if kind != TsmaKind::Recursive {
            self.expect("FUNCTION")?;
            let call = |parser: &mut Self| Ok((parser.name()?, parser.parenthesised(Self::name)?));
            calls = self.parenthesised(|parser| parser.list(call))?;
        }
        self.expect("INTERVAL")?;
        self.expect_symbol(b'(')?;
        let length = self.tsma_duration()?;
        let offset = if kind == TsmaKind::Index { self.after_comma(Self::tsma_duration)? } else { None };
        self.expect_symbol(b')')?;
        let mut ignored = Vec::new();
        if kind == TsmaKind::Index {
            let step = self.after("SLIDING", |parser| parser.parenthesised(Self::tsma_duration))?;
            if step.is_some_and(|step| step != length) {
                return Err(self.unsupported("an SMA index of overlapping windows is", "; leave SLIDING out"));
            }
            while let Some(word) = ["WATERMARK", "MAX_DELAY", "DELETE_MARK"].into_iter().find(|word| self.eat(word)) {
                self.count_node()?;
                self.literal()?.ok_or_else(|| self.expected("the option's value"))?;
                ignored.push(word);
            }
        }
        Ok(Some(CreateTsma { kind, name, if_not_exists, source, calls, length, offset, ignored }))
    }

    fn tsma_duration(&mut self) -> Result<Duration> {
        let wrong = self.expected("a duration such as 1h");
        let duration = match self.literal()? {
            Some(Literal::Duration(duration)) => Some(duration),
            Some(Literal::String(text)) => Duration::parse(&text),
            _ => None,
        };
        duration.ok_or(wrong)
    }
}
