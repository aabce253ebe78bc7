//! Where an export goes.

use std::fs::{self, File, Permissions};
use std::io::{self, BufWriter, IsTerminal, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use flate2::Compression;
use flate2::write::GzEncoder;
use tempfile::TempPath;

use crate::Result;

const BUFFER_BYTES: usize = 256 << 10;

/// Dropping it unfinished leaves an earlier file of its name as it was.
pub struct Destination {
    sink: Sink,
    /// The file that is being written, and the name that it is to take.
    staged: Option<(TempPath, PathBuf)>,
}

enum Sink {
    Standard(BufWriter<io::Stdout>),
    Plain(BufWriter<File>),
    Gzip(Box<GzEncoder<File>>),
}

impl Destination {
    /// Without a path, or with `-`, it is standard output.
    pub fn open(path: Option<&Path>) -> Result<Self> {
        match path.filter(|&path| path != Path::new("-")) {
            None => {
                Ok(Self { sink: Sink::Standard(BufWriter::with_capacity(BUFFER_BYTES, io::stdout())), staged: None })
            }
            Some(path) => Self::file(path).map_err(|fault| format!("cannot write {}: {fault}", path.display()).into()),
        }
    }

    fn file(path: &Path) -> io::Result<Self> {
        let (file, staged) = match fs::metadata(path) {
            // A pipe or a device cannot be replaced.
            Ok(existing) if !existing.is_file() => (File::create(path)?, None),
            existing => {
                let target = fs::canonicalize(path).or_else(|_| std::path::absolute(path))?;
                let permissions = existing.map_or(Permissions::from_mode(0o666), |existing| existing.permissions());
                let folder = target.parent().unwrap_or(&target);
                let staging =
                    tempfile::Builder::new().prefix(".tidemill-").permissions(permissions).tempfile_in(folder);
                let (file, staged) = staging.map_err(|fault| io::Error::from(fault.kind()))?.into_parts();
                (file, Some((staged, target)))
            }
        };
        let sink = match path.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("gz")) {
            true => Sink::Gzip(Box::new(GzEncoder::new(file, Compression::fast()))),
            false => Sink::Plain(BufWriter::with_capacity(BUFFER_BYTES, file)),
        };
        Ok(Self { sink, staged })
    }

    pub fn is_terminal(&self) -> bool {
        matches!(&self.sink, Sink::Standard(out) if out.get_ref().is_terminal())
    }

    pub fn finish(self) -> Result<()> {
        let file = match self.sink {
            Sink::Standard(mut out) => return Ok(out.flush()?),
            Sink::Plain(file) => file.into_inner().map_err(io::IntoInnerError::into_error)?,
            Sink::Gzip(encoder) => encoder.finish()?,
        };
        if let Some((staged, target)) = self.staged {
            file.sync_all()?;
            staged.persist(target)?;
        }
        Ok(())
    }

    fn writer(&mut self) -> &mut dyn Write {
        match &mut self.sink {
            Sink::Standard(out) => out,
            Sink::Plain(file) => file,
            Sink::Gzip(encoder) => encoder,
        }
    }
}

impl Write for Destination {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.writer().flush()
    }
}
