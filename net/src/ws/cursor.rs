//! Reads little-endian numbers and counted bytes, and never past the end.

use tidemill_core::{Error, Result, error};

#[derive(Clone)]
pub struct Cursor<'a> {
    rest: &'a [u8],
    /// What is being read, for errors.
    subject: &'static str,
}

impl<'a> Cursor<'a> {
    pub fn new(bytes: &'a [u8], subject: &'static str) -> Self {
        Self { rest: bytes, subject }
    }

    #[cold]
    pub fn malformed(&self, fault: &str) -> Error {
        error!(BAD_MESSAGE, "the {} is malformed: {fault}; check the client that built it", self.subject)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.rest
    }

    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.rest.split_off(..length).ok_or_else(|| self.malformed("it ends before what it announces"))
    }

    /// A cursor over the next bytes, which this one passes.
    pub fn part(&mut self, length: usize) -> Result<Self> {
        Ok(Self { rest: self.take(length)?, subject: self.subject })
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.arrays(1)?[0])
    }

    pub fn arrays<const N: usize>(&mut self, count: usize) -> Result<&'a [[u8; N]]> {
        Ok(self.take(count.saturating_mul(N))?.as_chunks().0)
    }

    pub fn u16(&mut self) -> Result<usize> {
        Ok(u16::from_le_bytes(self.array()?).into())
    }

    pub fn u32(&mut self) -> Result<usize> {
        Ok(u32::from_le_bytes(self.array()?) as usize)
    }

    pub fn u64(&mut self) -> Result<u64> {
        self.array().map(u64::from_le_bytes)
    }

    pub fn text(&mut self, length: usize) -> Result<&'a str> {
        str::from_utf8(self.take(length)?).map_err(|_| self.malformed("its text is not UTF-8"))
    }

    /// Text in a field of `length` bytes, which a NUL may end early.
    pub fn padded_text(&mut self, length: usize) -> Result<&'a str> {
        let mut field = self.part(length)?;
        field.text(memchr::memchr(0, field.rest).unwrap_or(length))
    }
}
