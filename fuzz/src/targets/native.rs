//! The frames of the native protocol. One that is accepted can be copied out and read to its last cell.

use tidemill_core::Batch;
use tidemill_core::frame::{Frame, HEADER_BYTES, checksum};
use tidemill_net::native::{Reply, Request};

use super::{Target, seeds};

pub const NATIVE: Target = Target { seeds, check };

fn seeds() -> Vec<Vec<u8>> {
    seeds::text_of("net/src/native-v1.hex").lines().map(|line| seeds::from_hex(line.as_bytes())).collect()
}

/// The frame with its length and checksum made right, which no mutation would achieve.
fn sealed(input: &[u8]) -> Vec<u8> {
    let mut frame = input.to_vec();
    if let Some((header, body)) = frame.split_first_chunk_mut::<HEADER_BYTES>() {
        header[8..12].copy_from_slice(&(body.len() as u32).to_le_bytes());
        let sum = checksum(&[&header[4..12], body]);
        header[12..].copy_from_slice(&sum.to_le_bytes());
    }
    frame
}

fn check(input: &[u8]) {
    Frame::<Request>::verify_copy(input).ok();
    let frame = sealed(input);
    if let Ok(Request::Insert(insert)) = Frame::<Request>::verify_copy(&frame).map(|frame| frame.to_message())
        && insert.check_shape().is_ok()
    {
        read(&insert.rows);
    }
    if let Ok(Reply::Batch(batch)) = Frame::<Reply>::verify_copy(&frame).map(|frame| frame.to_message())
        && batch.is_well_formed()
    {
        read(&batch);
    }
}

fn read(batch: &Batch) {
    for column in &batch.columns {
        (0..batch.rows).for_each(|row| drop(column.value(row)));
    }
}
