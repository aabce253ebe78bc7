//! Where the rows go that are not stored.

use std::fs::File;
use std::io::{BufWriter, ErrorKind, Write};
use std::path::PathBuf;

use crate::Result;
use crate::text::{quoted_cell, report};

const SHOWN_MAX: u64 = 5;

pub struct Rejects {
    /// The name of the file that is being read.
    pub source: String,
    pub count: u64,
    outlet: Outlet,
}

enum Outlet {
    /// The first rejected row ends the work.
    Nowhere,
    Named(PathBuf),
    /// A new file whose name starts so.
    Fresh(String),
    Open(PathBuf, BufWriter<File>),
}

impl Rejects {
    /// No file is made until a row is rejected.
    pub fn to_file(named: Option<PathBuf>, stem: String) -> Self {
        Self { source: String::new(), count: 0, outlet: named.map_or(Outlet::Fresh(stem), Outlet::Named) }
    }

    pub fn forbidden() -> Self {
        Self { source: String::new(), count: 0, outlet: Outlet::Nowhere }
    }

    pub fn add(&mut self, line: u64, reason: &str, written: &str) -> Result<()> {
        let unwritable =
            |fault| format!("line {line}: {reason}\ncannot keep that row ({fault}); name a file with --rejects");
        let (path, file) = match &mut self.outlet {
            Outlet::Nowhere => return Err(format!("line {line}: {reason}").into()),
            Outlet::Named(path) => (path.clone(), File::create(path)),
            Outlet::Fresh(stem) => {
                let names = (1..).map(|number| if number == 1 { stem.clone() } else { format!("{stem}.{number}") });
                let mut files = names
                    .map(|name| PathBuf::from(name + ".rejected.csv"))
                    .map(|it| (it.clone(), File::create_new(it)));
                files
                    .find(|(_, file)| !file.as_ref().is_err_and(|it| it.kind() == ErrorKind::AlreadyExists))
                    .expect("names never end")
            }
            Outlet::Open(_, file) => {
                let [source, reason_cell, row] = [&self.source, reason, written].map(|text| quoted_cell(text, true));
                writeln!(file, "{source},{line},{reason_cell},{row}").map_err(unwritable)?;
                self.count += 1;
                if self.count <= SHOWN_MAX {
                    report(&format!("{}:{line}: rejected", self.source), reason);
                }
                return Ok(());
            }
        };
        let mut file = BufWriter::new(file.map_err(unwritable)?);
        writeln!(file, "file,line,reason,row").map_err(unwritable)?;
        self.outlet = Outlet::Open(path, file);
        self.add(line, reason, written)
    }

    /// The file, if there is one.
    pub fn finish(self) -> Result<Option<PathBuf>> {
        let Outlet::Open(path, mut file) = self.outlet else { return Ok(None) };
        file.flush().map_err(|fault| format!("cannot write {}: {fault}", path.display()))?;
        Ok(Some(path))
    }
}
