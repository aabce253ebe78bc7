//! Turns one writer's tables into requests.
//!
//! Invariant: memory does not grow with the number of tables. They are taken in waves, and only the current wave's
//! walks and keys are held.

use std::ops::Range;

use serde_json::json;
use tidemill_core::Precision;
use tidemill_net::driver::Prepared;
use tidemill_net::gzip::Deflater;
use tidemill_net::native::Lines;

use crate::Failure;
use crate::arguments::Arguments;
use crate::encoder::columns;
use crate::encoder::literal::Syntax;
use crate::encoder::text::{Keys, TextEncoder};
use crate::generator::{Generator, Row};
use crate::node::Node;
use crate::plan::{Interface, Load};
use crate::sink::http::Endpoint;
use crate::sink::{Payload, Target, action};
use crate::workload::Workload;

/// How many tables are interlaced at once, by all of a workload's writers together.
const INTERLACED_TABLES_MAX: u32 = 1 << 20;
/// About the size of a writer's wave where each table has only one turn, so that the size changes no order.
const SINGLE_TURN_TABLES: u32 = 1 << 14;
const LIGHT_REQUEST_ROWS: u32 = 32;

/// In what form a workload's rows go where.
pub struct Route<'a> {
    pub load: &'a Load,
    pub target: Target,
    workload: &'a Workload,
    encoder: Option<TextEncoder<'a>>,
    database: String,
    gzip: bool,
}

impl<'a> Route<'a> {
    pub fn new(arguments: &Arguments, node: &Node, load: &'a Load, workload: &'a Workload) -> Self {
        let (database, gzip, creates) = (node.database().to_owned(), arguments.gzip, load.creates_tables());
        let is_light = load.request_rows <= LIGHT_REQUEST_ROWS;
        let target = match load.interface {
            Interface::Native | Interface::Sql | Interface::Line => Target::Native(node.clone()),
            Interface::Rest => Target::Http(Endpoint { gzip, is_light, ..node.rest_endpoint() }),
            Interface::LineHttp => {
                let own = || format!("{}/influxdb/v1/write?db={database}", node.origin());
                Target::Http(Endpoint { gzip, is_light, ..node.endpoint(arguments.url.clone().unwrap_or_else(own)) })
            }
            Interface::Stmt2Ws => Target::WebSocket(node.clone(), Some(columns::statement(workload, creates))),
            Interface::SqlWs | Interface::LineWs => Target::WebSocket(node.clone(), None),
        };
        let syntax = if load.interface.is_lines() { Syntax::Lines } else { Syntax::Sql };
        let is_text = !matches!(load.interface, Interface::Native | Interface::Stmt2Ws);
        let encoder = is_text.then(|| TextEncoder::new(workload, syntax, creates));
        Self { load, target, workload, encoder, database, gzip }
    }
}

/// What a request means to its writer.
#[derive(Clone, Copy)]
pub struct Portion {
    pub rows: u64,
    /// Whether the pause between rounds comes before it.
    pub follows_pause: bool,
}

pub struct Requests<'a> {
    route: &'a Route<'a>,
    /// The tables of later waves.
    waiting: Range<u32>,
    wave_tables: u32,
    generator: Generator<'a>,
    keys: Keys,
    rows: Vec<Row>,
    is_pause_due: bool,
    last_text_bytes: usize,
}

impl<'a> Requests<'a> {
    /// For one of so many `writers`.
    pub fn new(route: &'a Route<'a>, tables: Range<u32>, writers: u32) -> Self {
        let (load, share) = (route.load, INTERLACED_TABLES_MAX.div_ceil(writers));
        let has_one_round = !(1..route.workload.rows_per_table).contains(&load.interlace);
        // A multiple, so that a wave ends with a full request.
        let short_wave = SINGLE_TURN_TABLES.min(share).next_multiple_of(load.request_rows).min(share);
        let mut requests = Self {
            route,
            waiting: tables,
            wave_tables: if has_one_round { short_wave } else { share },
            generator: Generator::new(route.workload, 0..0, 0),
            keys: Keys::default(),
            rows: Vec::new(),
            is_pause_due: false,
            last_text_bytes: 0,
        };
        requests.begin_wave();
        requests
    }

    fn begin_wave(&mut self) {
        let Route { load, workload, encoder, .. } = self.route;
        let wave = self.waiting.start..self.waiting.end.min(self.waiting.start.saturating_add(self.wave_tables));
        self.waiting.start = wave.end;
        // The last wave's memory goes first.
        (self.generator, self.keys) = (Generator::new(workload, 0..0, 0), Keys::default());
        self.keys = encoder.as_ref().map(|encoder| encoder.keys(wave.clone())).unwrap_or_default();
        self.generator = Generator::new(workload, wave, load.interlace);
    }

    /// Makes the rows of the next request.
    pub fn advance(&mut self) -> Option<Portion> {
        let (load, follows_pause) = (self.route.load, std::mem::take(&mut self.is_pause_due));
        self.rows.clear();
        while self.rows.len() < load.request_rows as usize && (self.rows.is_empty() || !self.is_pause_due) {
            if !self.generator.is_finished() {
                let round_ended = self.generator.fill(&mut self.rows, load.request_rows as usize);
                self.is_pause_due = round_ended && !load.pause.is_zero() && !self.generator.is_finished();
            } else if self.rows.is_empty() && !self.waiting.is_empty() {
                self.begin_wave();
            } else {
                break;
            }
        }
        (!self.rows.is_empty()).then_some(Portion { rows: self.rows.len() as u64, follows_pause })
    }

    /// The current request, if it can be made while it is sent.
    pub fn stream(&self) -> Option<Payload<'_>> {
        let Route { load, encoder, gzip, .. } = self.route;
        let encoder = encoder.as_ref().filter(|_| load.interface == Interface::LineHttp && !gzip)?;
        encoder.stream_lines(&self.rows, &self.keys).map(Payload::LineStream)
    }

    /// The current request, whole.
    pub fn build(&mut self) -> Result<Payload<'static>, Failure> {
        let Route { load, workload, encoder, database, gzip, .. } = self.route;
        let mut text = Vec::with_capacity(self.last_text_bytes + self.last_text_bytes / 64 + 64);
        if let Some(encoder) = encoder {
            encoder.encode(&mut self.rows, &self.keys, &mut text);
            self.last_text_bytes = text.len();
        }
        if *gzip {
            text = Deflater::default().finish(&text);
        }
        let (rows, creates) = (&mut self.rows, load.creates_tables());
        Ok(match load.interface {
            Interface::Native => Payload::Frame(Prepared::insert(columns::insert(workload, rows, creates))?),
            Interface::Sql => Payload::Frame(Prepared::sql(String::from_utf8(text)?)?),
            Interface::Line => {
                let (database, precision) = (database.clone(), Precision::Nanos);
                Payload::Frame(Prepared::lines(Lines { database, precision, ttl_days: 0, table_name_key: None, text })?)
            }
            Interface::Rest => Payload::Statement(text),
            Interface::LineHttp => Payload::Lines(text),
            Interface::Stmt2Ws => Payload::BindData(columns::bind_data(workload, rows, creates)),
            Interface::SqlWs => Payload::Action(action("query", json!({ "sql": String::from_utf8(text)? }))),
            Interface::LineWs => {
                let lines = json!({ "protocol": 1, "precision": "ns", "data": String::from_utf8(text)? });
                Payload::Action(action("insert", lines))
            }
        })
    }
}
