//! The statements that manage nodes and placement.

use tidemill_core::{DnodeId, Result, VgroupId};

use super::Parser;
use super::lexer::Kind;
use crate::ast::{ClusterStatement, DnodeName};

impl Parser<'_> {
    pub(super) fn cluster_statement(&mut self) -> Result<Option<ClusterStatement>> {
        Ok(Some(if self.eat("CREATE DNODE") {
            ClusterStatement::CreateDnode(self.endpoint()?)
        } else if self.eat("DROP DNODE") {
            let dnode = match self.token.kind {
                Kind::Integer => DnodeName::Id(self.dnode()?),
                _ => DnodeName::Endpoint(self.endpoint()?),
            };
            // FORCE allows the node to be offline, as it may be anyway.
            let is_unsafe = self.eat_one_of(&[("FORCE", false), ("UNSAFE", true)]) == Some(true);
            ClusterStatement::DropDnode { dnode, is_unsafe }
        } else if self.eat("RESTORE DNODE") {
            ClusterStatement::RestoreDnode(self.dnode()?)
        } else if self.eat("CREATE MNODE") {
            self.expect("ON DNODE")?;
            ClusterStatement::CreateMnode(self.dnode()?)
        } else if self.eat("DROP MNODE") {
            self.expect("ON DNODE")?;
            ClusterStatement::DropMnode(self.dnode()?)
        } else if self.eat("CREATE QNODE") {
            self.expect("ON DNODE")?;
            ClusterStatement::CreateQnode(self.dnode()?)
        } else if self.eat("DROP QNODE") {
            self.expect("ON DNODE")?;
            ClusterStatement::DropQnode(self.dnode()?)
        } else if self.eat("REDISTRIBUTE VGROUP") {
            let (vgroup, mut dnodes) = (VgroupId(self.unsigned()?), Vec::new());
            while dnodes.is_empty() || self.is_at("dnode") {
                self.expect("DNODE")?;
                dnodes.push(self.dnode()?);
            }
            ClusterStatement::Redistribute { vgroup, dnodes }
        } else if self.eat("BALANCE VGROUP LEADER") {
            let vgroup = self.after("ON", Self::unsigned)?.map(VgroupId);
            let database = if vgroup.is_none() { self.after("DATABASE", Self::name)? } else { None };
            ClusterStatement::BalanceLeaders { vgroup, database }
        } else if self.eat("BALANCE VGROUP") {
            ClusterStatement::Balance
        } else if self.eat("SPLIT VGROUP") {
            ClusterStatement::Split(VgroupId(self.unsigned()?))
        } else if self.eat("KILL TRANSACTION") {
            ClusterStatement::KillTransaction(self.unsigned()?)
        } else {
            return Ok(None);
        }))
    }

    fn dnode(&mut self) -> Result<DnodeId> {
        self.unsigned().map(DnodeId)
    }

    /// `'host:port'`, or `host PORT port`.
    fn endpoint(&mut self) -> Result<String> {
        let host = match () {
            () if self.is_at_string() => self.string()?,
            () if self.is_name(self.token) => self.name()?,
            () => return Err(self.expected("an endpoint in quotes, such as 'db2:6030'")),
        };
        Ok(match self.after("PORT", Self::unsigned::<u16>)? {
            Some(port) if host.text.contains(':') && !host.text.starts_with('[') => format!("[{}]:{port}", host.text),
            Some(port) => format!("{}:{port}", host.text),
            None => host.text,
        })
    }
}
