//! A file's bytes, which can be read from the start as often as needed, with a progress bar for each reading.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};
use std::path::Path;

use flate2::bufread::MultiGzDecoder;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::Result;

const GZIP: &[u8] = b"\x1F\x8B";
const FOREIGN: [(&[u8], &str); 6] = [
    (b"PK\x03\x04", "a workbook or a zip archive; save it as CSV, or unpack it"),
    (b"\xD0\xCF\x11\xE0", "a workbook; save it as CSV"),
    (b"\x28\xB5\x2F\xFD", "compressed with zstd; pipe it in through `zstd -dc`"),
    (b"\xFD7zXZ", "compressed with xz; pipe it in through `xz -dc`"),
    (b"BZh9", "compressed with bzip2; pipe it in through `bzip2 -dc`"),
    (b"ARROW1", "an Arrow file; save it as Parquet"),
];

pub struct Input {
    file: File,
    /// A file that grows meanwhile is read only this far, so that every reading sees the same.
    bytes: u64,
    is_gzip: bool,
}

impl Input {
    /// `-` is standard input. What cannot be read twice is first copied to a temporary file.
    pub fn open(path: &Path) -> Result<Self> {
        let file = match File::open(if path == Path::new("-") { Path::new("/dev/stdin") } else { path }) {
            Ok(file) if file.metadata()?.is_dir() => return Err("it is a folder; name the files in it".into()),
            Ok(file) if file.metadata()?.is_file() => file,
            Ok(mut stream) => spooled(&mut stream)?,
            Err(_) if path == Path::new("-") => spooled(&mut io::stdin())?,
            Err(fault) => return Err(format!("cannot read it: {fault}").into()),
        };
        let mut input = Self { bytes: file.metadata()?.len(), file, is_gzip: false };
        input.is_gzip = input.start()?.starts_with(GZIP);
        let start = input.start()?;
        match FOREIGN.iter().find(|(magic, _)| start.starts_with(magic)) {
            Some((_, what)) => Err(format!("it is {what}").into()),
            None => Ok(input),
        }
    }

    /// The first few bytes, inflated.
    pub fn start(&self) -> Result<Vec<u8>> {
        let mut start = Vec::new();
        fill(&mut self.read_with(ProgressBar::hidden())?, &mut start, 512)?;
        Ok(start)
    }

    /// One reading at a time, since all share the file's position.
    pub fn read(&self, activity: &'static str) -> Result<Box<dyn Read>> {
        self.read_with(progress_bar(activity, self.bytes))
    }

    fn read_with(&self, bar: ProgressBar) -> Result<Box<dyn Read>> {
        let mut file = self.file.try_clone()?;
        file.rewind()?;
        let raw = bar.wrap_read(file.take(self.bytes));
        Ok(if self.is_gzip {
            Box::new(MultiGzDecoder::new(BufReader::with_capacity(1 << 18, raw)))
        } else {
            Box::new(raw)
        })
    }

    /// For a format that is read out of order.
    pub fn into_plain_file(self) -> Result<File> {
        if self.is_gzip { spooled(&mut self.read("Inflating")?) } else { Ok(self.file) }
    }
}

/// It shows only on a terminal, and leaves no trace.
pub fn progress_bar(activity: &'static str, length: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{msg} {wide_bar} {percent:>3}%, {eta} left").expect("it is well formed");
    ProgressBar::new(length).with_style(style).with_message(activity).with_finish(ProgressFinish::AndClear)
}

/// Appends that many bytes. It is `false` if the input has ended instead.
pub fn fill(reader: &mut dyn Read, buffer: &mut Vec<u8>, bytes: usize) -> Result<bool> {
    let read = reader.take(bytes as u64).read_to_end(buffer);
    Ok(read.map_err(|fault| format!("cannot read it to its end ({fault}); is it cut off or damaged?"))? == bytes)
}

fn spooled(reader: &mut dyn Read) -> Result<File> {
    let copy = tempfile::tempfile().and_then(|mut file| io::copy(reader, &mut file).map(|_| file));
    copy.map_err(|fault| format!("cannot copy it to the temporary folder, which TMPDIR names: {fault}").into())
}
