//! Sends a query in one of the languages, and reads its whole answer.

use std::time::Instant;

use serde::Deserialize;
use serde::de::IgnoredAny;
use tidemill_core::{Batch, Field};
use tidemill_net::driver::{Client, Outcome, Prepared};

use crate::Failure;
use crate::arguments::{Arguments, QueryMode};
use crate::encoder::literal::write_bare;
use crate::node::Node;
use crate::output::NamedFile;
use crate::sink::Setback;
use crate::sink::http::{Endpoint, HttpSink, rest_rows};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Language {
    Sql,
    InfluxQl,
    /// A statement is the expression, and then the start, end and step, each on a line of its own.
    PromQl,
}

/// Where queries go, and in what language.
pub struct Channel {
    pub node: Node,
    pub language: Language,
    /// `None` for the native port.
    endpoint: Option<Endpoint>,
}

impl Channel {
    pub fn new(arguments: &Arguments, node: &Node, mode: QueryMode) -> Self {
        let form =
            |url: &String| Endpoint { content_type: "application/x-www-form-urlencoded", ..node.endpoint(url.clone()) };
        let (language, endpoint) = match (&arguments.influxql_url, &arguments.promql_url) {
            (Some(url), _) => (Language::InfluxQl, Some(form(url))),
            (_, Some(url)) => (Language::PromQl, Some(form(url))),
            _ => (Language::Sql, (mode == QueryMode::Rest).then(|| node.rest_endpoint())),
        };
        Self { node: node.clone(), language, endpoint }
    }

    pub fn connect(&self) -> Result<Asker, Failure> {
        Ok(match &self.endpoint {
            Some(endpoint) => Asker::Http(HttpSink::new(endpoint.clone()), self.language),
            None => Asker::Native(self.node.connect()?),
        })
    }
}

pub enum Asker {
    Native(Client),
    Http(HttpSink, Language),
}

pub struct Answer {
    pub rows: u64,
    /// When its last byte came. Counting the rows of a JSON reply is not the server's time.
    pub arrived: Instant,
}

impl Asker {
    pub fn ask(&mut self, statement: &str, copy: Option<&NamedFile>) -> Result<Answer, Failure> {
        let (sink, language) = match self {
            Self::Native(client) => return ask_natively(client, statement, copy),
            Self::Http(sink, language) => (sink, *language),
        };
        let body = match language {
            Language::Sql => statement.to_owned(),
            Language::InfluxQl => form([("q", statement)]),
            Language::PromQl => form(["query", "start", "end", "step"].into_iter().zip(statement.lines())),
        };
        let mut reply = sink.post(body.len(), body.as_bytes()).map_err(Setback::into_failure)?;
        let arrived = Instant::now();
        let rows = match language {
            Language::Sql => rest_rows(&reply).map_err(Setback::into_failure)?,
            _ => serde_json::from_slice::<Nested>(&reply)?.rows()?,
        };
        if let Some(file) = copy {
            reply.push(b'\n');
            file.append(&reply)?;
        }
        Ok(Answer { rows, arrived })
    }
}

fn ask_natively(client: &mut Client, sql: &str, copy: Option<&NamedFile>) -> Result<Answer, Failure> {
    let mut rows = 0;
    if let Outcome::Rows(batches) = client.send(&Prepared::sql(sql)?)? {
        let fields = batches.heading().fields.clone();
        for batch in batches {
            let batch = batch?;
            rows += batch.rows as u64;
            copy.map_or(Ok(()), |file| file.append(&tabulate(&fields, &batch, std::iter::empty())))?;
        }
    }
    Ok(Answer { rows, arrived: Instant::now() })
}

/// A line for each row, with tabs between the values. A row starts with its label, if there is one.
pub fn tabulate<'a>(fields: &[Field], batch: &Batch, mut labels: impl Iterator<Item = &'a str>) -> Vec<u8> {
    let mut text = Vec::new();
    for row in 0..batch.rows {
        text.extend(labels.next().into_iter().flat_map(|label| label.bytes().chain(*b"\t")));
        for (field, column) in fields.iter().zip(&batch.columns) {
            write_bare(&column.value(row), field.data_type, &mut text);
            text.push(b'\t');
        }
        text.pop();
        text.push(b'\n');
    }
    text
}

fn form<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let escape = |byte: u8| if byte.is_ascii_alphanumeric() { char::from(byte).into() } else { format!("%{byte:02X}") };
    let pair = |(name, value): (&str, &str)| format!("{name}={}", value.bytes().map(escape).collect::<String>());
    Vec::from_iter(pairs.into_iter().map(pair)).join("&")
}

/// Any level of InfluxDB's or Prometheus's reply.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Nested {
    error: Option<String>,
    data: Option<Box<Nested>>,
    #[serde(alias = "result", alias = "series")]
    results: Vec<Nested>,
    values: Vec<IgnoredAny>,
}

impl Nested {
    fn rows(&self) -> Result<u64, Failure> {
        if let Some(error) = &self.error {
            return Err(error.as_str().into());
        }
        let within: Result<u64, _> = self.data.as_deref().into_iter().chain(&self.results).map(Self::rows).sum();
        Ok(self.values.len() as u64 + within?)
    }
}
