//! `tidemill sql`: statements from a prompt, an argument, a file or a pipe.
//!
//! Invariant: results go to standard output and problems to standard error, and a script in which anything failed
//! ends with a non-zero status.

mod completion;
mod follow;
mod highlight;
mod interrupt;
mod prompt;
mod script;
mod statement;
mod table;

use std::io::{self, BufRead, BufWriter, IsTerminal, Write};
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use jiff::tz::TimeZone;
use tidemill_core::{Code, Error};
use tidemill_net::driver::{Client, Settings};
use tidemill_net::encoding::{self, Encoding};
use tidemill_net::native;
use tidemill_net::tls::Trust;

use self::script::{Ending, Splitter, Statement};
use self::table::Style;
use crate::Failure;
use crate::connection::ConnectionFlags;
use crate::text::report;

/// Scripts that SOURCE one another.
const NESTING_MAX: usize = 16;

#[derive(clap::Args)]
#[command(disable_help_flag = true)]
pub struct Arguments {
    /// The database to start in.
    #[arg(short, long)]
    database: Option<String>,
    /// Run these statements and exit.
    #[arg(short, long, value_name = "SQL", allow_hyphen_values = true, conflicts_with = "file")]
    statements: Option<String>,
    /// Run this script and exit; `-` is standard input.
    #[arg(short, long)]
    file: Option<PathBuf>,
    /// Go on with a script after an error. The exit status is still non-zero.
    #[arg(long)]
    force: bool,
    /// Print timestamps as integers.
    #[arg(short, long)]
    raw_time: bool,
    /// Cut strings that are wider than this.
    #[arg(short, long, value_parser = clap::value_parser!(u32).range(4..))]
    width: Option<u32>,
    /// The time zone for reading and printing times. By default this machine's.
    #[arg(short = 'z', long)]
    timezone: Option<String>,
    /// How results are printed.
    #[arg(long, value_enum, default_value_t = Output::Table, ignore_case = true)]
    format: Output,
    #[command(flatten)]
    connection: ConnectionFlags,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Output {
    Table,
    Csv,
    Json,
}

pub fn run(arguments: Arguments) -> Result<ExitCode, Failure> {
    let Arguments { database, statements, file, force, format, .. } = arguments;
    let zone = arguments.timezone.unwrap_or_else(local_zone_name);
    let string_width_max = arguments.width.map(|width| width as usize);
    let style = Style { zone: native::find_zone(&zone)?, raw_timestamps: arguments.raw_time, string_width_max };
    let (settings, trust) =
        arguments.connection.resolve(Settings { database, zone: Some(zone), ..Settings::default() })?;
    let client = connect(&settings, trust.as_ref())?;
    let mut shell = Shell { client, settings, trust, style, format, force, failed: false, nesting: 0 };

    let outcome = match (statements, file) {
        (Some(text), _) => shell.run_text(&text, None),
        (_, Some(path)) if path != Path::new("-") => shell.run_file(&path),
        (_, None) if io::stdin().is_terminal() => return prompt::converse(&mut shell).map(|()| ExitCode::SUCCESS),
        _ => shell.run_pipe(&mut io::stdin().lock()),
    };
    match outcome {
        Err(Stop::Interrupted) => Ok(interrupt::EXIT_STATUS.into()),
        // Whoever was reading has seen enough, but the rest of the script did not run.
        Err(Stop::Output(fault)) if fault.kind() == io::ErrorKind::BrokenPipe => Ok(ExitCode::FAILURE),
        Err(Stop::Output(fault)) => Err(format!("cannot write the result: {fault}").into()),
        _ if shell.failed => Ok(ExitCode::FAILURE),
        _ => Ok(ExitCode::SUCCESS),
    }
}

fn connect(settings: &Settings, trust: Option<&Trust>) -> Result<Client, Error> {
    let mut client = Client::connect_with(settings, trust)?;
    client.cancel_when(interrupt::is_raised);
    Ok(client)
}

/// This machine's zone, by a name that the server can find too.
fn local_zone_name() -> String {
    let zone = TimeZone::system();
    let rule = std::env::var("TZ").ok().filter(|rule| zone.iana_name().is_none() && native::find_zone(rule).is_ok());
    rule.unwrap_or_else(|| native::zone_name(&zone))
}

/// Why no more statements are run. An error has been reported by then.
enum Stop {
    Exit,
    Failed,
    Interrupted,
    Output(io::Error),
}

impl From<io::Error> for Stop {
    fn from(fault: io::Error) -> Self {
        Self::Output(fault)
    }
}

struct Shell {
    settings: Settings,
    trust: Option<Trust>,
    client: Client,
    style: Style,
    format: Output,
    force: bool,
    failed: bool,
    nesting: usize,
}

impl Shell {
    /// The whole file is decoded first, so that a wrong encoding stops it before anything has run.
    fn run_file(&mut self, path: &Path) -> Result<(), Stop> {
        let name = path.display().to_string();
        if self.nesting == NESTING_MAX {
            return self
                .fail(&name, &format!("scripts nest more than {NESTING_MAX} deep; does this one SOURCE itself?"));
        }
        self.nesting += 1;
        let outcome = match std::fs::read(path) {
            Ok(bytes) => self.run_bytes(&bytes, &name),
            Err(fault) => self.fail(&name, &format!("cannot read it: {fault}")),
        };
        self.nesting -= 1;
        outcome
    }

    fn run_bytes(&mut self, bytes: &[u8], source: &str) -> Result<(), Stop> {
        match encoding::decode(bytes) {
            Ok(text) => self.run_text(&text, Some(source)),
            Err(error) => self.fail(source, &error.message),
        }
    }

    fn run_text(&mut self, text: &str, source: Option<&str>) -> Result<(), Stop> {
        let mut splitter = Splitter::default();
        self.run_lines(&mut splitter, text, source)?;
        splitter.finish().map_or(Ok(()), |last| self.run(&last, source))
    }

    /// UTF-8 is run as it arrives, so that a program can hold a conversation through the pipe.
    fn run_pipe(&mut self, input: &mut impl BufRead) -> Result<(), Stop> {
        const SOURCE: &str = "<stdin>";
        let (mut splitter, mut bytes) = (Splitter::default(), Vec::new());
        loop {
            bytes.clear();
            let mut read = input.read_until(b'\n', &mut bytes);
            if splitter.lines_read() == 0 {
                // A first line that is blank is too short to show its encoding.
                if bytes == b"\n" {
                    read = input.read_until(b'\n', &mut bytes);
                }
                if Encoding::detect(&bytes) != Encoding::Utf8 {
                    read = input.read_to_end(&mut bytes);
                    if read.is_ok() {
                        return self.run_bytes(&bytes, SOURCE);
                    }
                }
            }
            match (read, encoding::decode_utf8(&bytes, splitter.lines_read() + 1)) {
                (Err(fault), _) => return self.fail(SOURCE, &format!("cannot read it: {fault}")),
                (_, Err(error)) => return self.fail(SOURCE, &error.message),
                _ if bytes.is_empty() => return splitter.finish().map_or(Ok(()), |last| self.run(&last, Some(SOURCE))),
                (_, Ok(text)) => self.run_lines(&mut splitter, text, Some(SOURCE))?,
            }
        }
    }

    fn run_lines(&mut self, splitter: &mut Splitter, text: &str, source: Option<&str>) -> Result<(), Stop> {
        let mut statements = script::lines(text).flat_map(|line| splitter.push_line(line));
        statements.try_for_each(|statement| self.run(&statement, source))
    }

    fn run(&mut self, statement: &Statement, source: Option<&str>) -> Result<(), Stop> {
        let sql = statement.sql.as_str();
        if script::is_exit(sql) {
            return Err(Stop::Exit);
        }
        if let Some((word, path)) = sql.split_once(char::is_whitespace)
            && word.eq_ignore_ascii_case("source")
        {
            return self.run_file(Path::new(path.trim().trim_matches(['\'', '"'])));
        }
        let _catcher = interrupt::Catcher::install();
        let mut out = BufWriter::with_capacity(64 << 10, io::stdout());
        let outcome = self.ask(statement, &mut out)?;
        out.flush()?;
        let reported = outcome.or_else(|Error { code, mut message }| {
            if code == Code::SYNTAX && statement.ending == Ending::EndOfInput && sql.contains('\n') {
                message += "\nIf these lines are several statements, end each with `;`.";
            }
            let place = source.map_or(String::new(), |source| format!("{source}:{}: ", statement.line));
            self.fail(&format!("{place}error {:#06X}", code.0), &message)
        });
        if interrupt::is_raised() { Err(Stop::Interrupted) } else { reported }
    }

    fn reconnect_if_lost(&mut self) -> Result<(), Error> {
        if self.client.is_closed() {
            self.settings.database = self.client.database().map(str::to_owned);
            self.client = connect(&self.settings, self.trust.as_ref()).or_else(|error| match error.code {
                Code::NO_SUCH_DATABASE => {
                    connect(&Settings { database: None, ..self.settings.clone() }, self.trust.as_ref())
                }
                _ => Err(error),
            })?;
        }
        Ok(())
    }

    fn fail(&mut self, subject: &str, message: &str) -> Result<(), Stop> {
        report(subject, message);
        self.failed = true;
        if self.force { Ok(()) } else { Err(Stop::Failed) }
    }
}
