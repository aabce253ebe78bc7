//! The three formats of a schemaless write, behind one writer.

use tidemill_core::Result;

use super::pipeline::Pipeline;
use super::points::PointWriter;
use super::{LineWriter, WriteReport};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Format {
    /// InfluxDB's line protocol.
    Line,
    /// OpenTSDB's lines. Like its JSON, they show their own unit of time.
    Telnet,
    Json,
}

/// If it is dropped, uncommitted lines may or may not be stored.
pub enum Writer {
    Lines(LineWriter),
    Points(PointWriter),
}

impl Writer {
    /// Takes the next bytes, cut anywhere. A bad line is reported later; an error here ends the write.
    pub async fn push(&mut self, bytes: &[u8]) -> Result<()> {
        match self {
            Self::Lines(writer) => writer.push(bytes).await,
            Self::Points(writer) => writer.push(bytes).await,
        }
    }

    /// Gives the lines to come a new time, if they have no timestamp.
    pub fn advance_clock(&mut self) {
        self.pipeline().advance_clock();
    }

    /// Stores the whole lines so far, and reports on those since the last report.
    pub async fn commit(&mut self) -> Result<WriteReport> {
        self.pipeline().commit().await
    }

    /// As `commit`, with a last line that needs no line end.
    pub async fn finish(self) -> Result<WriteReport> {
        match self {
            Self::Lines(writer) => writer.finish().await,
            Self::Points(writer) => writer.finish().await,
        }
    }

    /// How many `version` commands have come since the last call.
    pub fn take_version_requests(&mut self) -> usize {
        match self {
            Self::Lines(_) => 0,
            Self::Points(writer) => std::mem::take(&mut writer.versions_owed),
        }
    }

    fn pipeline(&mut self) -> &mut Pipeline {
        match self {
            Self::Lines(writer) => &mut writer.pipeline,
            Self::Points(writer) => &mut writer.pipeline,
        }
    }
}
