//! CSV uploads. Any file gives whole rows or an error, and each row's place can be named.

use tidemill_core::{DataType, Field, error};
use tidemill_net::csv::{Options, Reader};
use tidemill_net::encoding;

use super::{Target, seeds};

pub const CSV: Target = Target { seeds: || seeds::literals(&["net/src/csv/tests.rs"]), check };

fn check(input: &[u8]) {
    let Ok(text) = encoding::decode(input) else { return };
    let columns = [("ts", DataType::Timestamp), ("heat", DataType::Double), ("site_name", DataType::VarChar(8))];
    let others = [("count", DataType::Int), ("b", DataType::Bool)];
    let field = |(name, data_type)| Field::new(name, data_type);
    let Ok(mut reader) = Reader::open(&text, &columns.map(field), &others.map(field), Options::default()) else {
        return;
    };
    while let Ok(Some(chunk)) = reader.next_chunk() {
        assert!(chunk.columns.iter().all(|column| column.len() == chunk.offsets.len()));
        chunk.offsets.iter().for_each(|&offset| drop(reader.locate(offset, error!(BAD_PARAMETER, "here"))));
    }
}
