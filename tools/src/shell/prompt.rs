//! The interactive loop, with line editing and history.

use std::path::PathBuf;

use rustyline::error::ReadlineError;
use rustyline::history::DefaultHistory;
use rustyline::{ColorMode, CompletionType, Config, Editor};

use super::completion::Assistant;
use super::script::{self, Splitter};
use super::{Shell, Stop};
use crate::Failure;
use crate::text::{printable, report, say};

const HISTORY_ENTRIES_MAX: usize = 1000;

pub fn converse(shell: &mut Shell) -> Result<(), Failure> {
    let is_plain = std::env::var_os("NO_COLOR").is_some_and(|value| !value.is_empty());
    let config = Config::builder().max_history_size(HISTORY_ENTRIES_MAX)?.completion_type(CompletionType::List);
    let config = config.color_mode(if is_plain { ColorMode::Disabled } else { ColorMode::Enabled });
    let mut editor = Editor::<Assistant, DefaultHistory>::with_config(config.build())?;
    editor.set_helper(Some(Assistant::new(&shell.settings, shell.trust.clone())));
    let mut history = history_path();
    if let Some(path) = &history {
        // A history that is missing or unreadable is simply started anew.
        editor.load_history(path).ok();
    }
    let version = &shell.client.welcome().server_version;
    say(&format!("Connected to Tidemill {version}. End a statement with `;` or `\\G`; leave with `quit` or Ctrl-D."));
    let (mut splitter, mut entry) = (Splitter::default(), String::new());
    loop {
        let name = printable(shell.client.database().unwrap_or("tidemill").as_bytes());
        let prompt = match splitter.is_between_statements() {
            true => format!("{name}> "),
            false => format!("{:>width$} ", "->", width = name.len() + 1),
        };
        if let Some(assistant) = editor.helper_mut() {
            (assistant.database, assistant.earlier) = (shell.client.database().map(str::to_owned), entry.clone());
        }
        let typed = match editor.readline(&prompt) {
            Ok(typed) => typed,
            Err(ReadlineError::Interrupted) => {
                (splitter, entry) = Default::default();
                continue;
            }
            Err(ReadlineError::Eof) => return Ok(()),
            Err(fault) => return Err(fault.into()),
        };
        // A paste or a recalled entry may be several lines.
        let statements: Vec<_> =
            script::lines(&format!("{typed}\n")).flat_map(|line| splitter.push_line(line)).collect();
        entry = format!("{entry}{typed}\n");
        if splitter.is_between_statements() {
            let entry = std::mem::take(&mut entry);
            if !may_hold_a_password(&entry)
                && editor.add_history_entry(entry.trim_end())?
                && let Some(path) = &history
                && let Err(fault) = editor.append_history(path)
            {
                report("warning", &format!("cannot save the history in {}: {fault}", path.display()));
                history = None;
            }
        }
        match statements.iter().try_for_each(|statement| shell.run(statement, None)) {
            Ok(()) | Err(Stop::Failed | Stop::Interrupted) => {}
            Err(Stop::Exit) => return Ok(()),
            Err(Stop::Output(fault)) => return Err(fault.into()),
        }
    }
}

fn history_path() -> Option<PathBuf> {
    match std::env::var_os("TIDEMILL_HISTORY") {
        Some(path) => (!path.is_empty()).then(|| path.into()),
        None => Some(std::env::home_dir()?.join(".tidemill_history")),
    }
}

fn may_hold_a_password(entry: &str) -> bool {
    let mut words = entry.split(|character: char| !character.is_alphanumeric() && character != '_');
    words.any(|word| word.eq_ignore_ascii_case("pass") || word.eq_ignore_ascii_case("password"))
}
