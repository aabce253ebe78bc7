//! Where the figures go: to standard output as they come, and to the report files at the end.

use std::fmt::Display;
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

use crate::Failure;
use crate::arguments::Arguments;

/// A file whose errors name it.
pub struct NamedFile(File, PathBuf);

impl NamedFile {
    pub fn create(path: &Path) -> Result<Self, Failure> {
        let file = File::create(path).map_err(|fault| format!("cannot write {}: {fault}", path.display()))?;
        Ok(Self(file, path.to_owned()))
    }

    pub fn append(&self, bytes: &[u8]) -> Result<(), Failure> {
        Ok((&self.0).write_all(bytes).map_err(|fault| format!("cannot write {}: {fault}", self.1.display()))?)
    }
}

pub struct Output {
    text: String,
    pub figures: Map<String, Value>,
    text_file: Option<NamedFile>,
    json_file: Option<NamedFile>,
}

impl Output {
    /// The files are created now, so that a wrong path does not cost a run.
    pub fn new(arguments: &Arguments) -> Result<Self, Failure> {
        let create = |path: &Option<PathBuf>| path.as_deref().map(NamedFile::create).transpose();
        let (text_file, json_file) = (create(&arguments.output)?, create(&arguments.json)?);
        Ok(Self { text: String::new(), figures: Map::new(), text_file, json_file })
    }

    pub fn say(&mut self, line: impl Display) {
        let line = format!("{line}\n");
        // A reader that has gone is no reason to lose the files.
        std::io::stdout().write_all(line.as_bytes()).ok();
        self.text += &line;
    }

    /// Adds an entry to one of the JSON report's arrays.
    pub fn list(&mut self, key: &str, entry: Value) {
        if let Value::Array(entries) = self.figures.entry(key).or_insert(Value::Array(Vec::new())) {
            entries.push(entry);
        }
    }

    pub fn save(self) -> Result<(), Failure> {
        let json = format!("{:#}\n", Value::Object(self.figures));
        self.text_file.map_or(Ok(()), |file| file.append(self.text.as_bytes()))?;
        self.json_file.map_or(Ok(()), |file| file.append(json.as_bytes()))
    }
}
