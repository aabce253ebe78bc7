//! CREATE TSMA, CREATE RECURSIVE TSMA and CREATE SMA INDEX.

use tidemill_core::Result;

use super::Parser;
use crate::ast::{CreateTsma, Definition, Literal, TsmaKind};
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
            let column = |parser: &mut Self| if parser.eat_symbol(b'*') { Ok(None) } else { parser.name().map(Some) };
            let call = |parser: &mut Self| Ok((parser.name()?, parser.parenthesised(column)?));
            calls = self.parenthesised(|parser| parser.list(call))?;
        }
        self.expect("INTERVAL")?;
        self.expect_symbol(b'(')?;
        let length = self.tsma_duration()?;
        let offset = if kind == TsmaKind::Index { self.after_comma(Self::tsma_duration)? } else { None };
        self.expect_symbol(b')')?;
        let (mut step, mut ignored) = (None, Vec::new());
        if kind == TsmaKind::Index {
            step = self.after("SLIDING", |parser| parser.parenthesised(Self::tsma_duration))?;
            while let Some(word) = ["WATERMARK", "MAX_DELAY", "DELETE_MARK"].into_iter().find(|word| self.eat(word)) {
                self.count_node()?;
                let is_parenthesised = self.eat_symbol(b'(');
                self.literal()?.ok_or_else(|| self.expected("the option's value"))?;
                if is_parenthesised {
                    self.expect_symbol(b')')?;
                }
                ignored.push(word);
            }
        }
        Ok(Some(CreateTsma { kind, name, if_not_exists, source, calls, length, offset, step, ignored }))
    }

    /// What follows ALTER LOCAL. Scripts written for TDengine switch TSMAs on so, with one string or two.
    pub(super) fn alter_local(&mut self) -> Result<Definition> {
        let mut words = Vec::new();
        for _ in 0..2 {
            if let Some(Literal::String(text)) = self.literal()? {
                words.extend(text.split_whitespace().map(str::to_lowercase));
            }
        }
        match words.iter().map(String::as_str).collect::<Vec<_>>()[..] {
            ["querysmaoptimize", "1" | "true"] => Ok(Definition::EnableTsmas),
            ["querysmaoptimize", ..] => Err(self.unsupported("switching TSMAs off is", "; use /*+ SKIP_TSMA() */")),
            _ => Err(self.unsupported("changing settings by SQL is", "; restart the server with them")),
        }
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
