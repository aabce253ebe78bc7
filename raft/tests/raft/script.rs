//! Exchanges written as text, in `tests/scripts`. A line that starts with `>` is a command, and the lines after it are
//! what it prints. With `>>` it also prints each write and message. Each command runs until the group is quiet.
//! `TIDEMILL_BLESS=1` rewrites the scripts with what they print now; read the difference before keeping it.
//!
//! | Command | Meaning |
//! |---|---|
//! | `group 1 2 3`, `join 4` | Starts the founding voters, or an empty replica |
//! | `limits BATCH WINDOW BACKLOG` | In entries, for the replicas started after it |
//! | `log 1 TERM...` | Restarts a replica with entries of these terms, and no stored vote |
//! | `campaign 1`, `tick 1 [N]`, `read 1...`, `transfer 1 2`, `compact 1`, `compactable 1` | Calls the replica |
//! | `propose 1 VALUE...`, `add-learner 1 4`, `promote 1 4`, `demote 1 4`, `remove 1 4` | Asks replica 1 |
//! | `lapse 1...` | Two election timeouts pass for these replicas, and what they send meanwhile is lost |
//! | `isolate 1...`, `cut 1 2`, `heal` | Drops all their messages, or those from 1 to 2, or none any more |
//! | `stall 1...`, `sync 1`, `resume 1...` | Holds their syncs back, lets one through, or lets all through |
//! | `restart 1...` | A power cut, which loses the write under way |
//! | `deliver-snapshot`, `fail-snapshot` | Ends the oldest transfer |
//! | `status` | Each replica's role, term and log. An entry is `value@term`, and a bar follows those applied |

use std::fs;
use std::path::{Path, PathBuf};

use crate::group::Group;

pub struct Command<'a> {
    pub name: &'a str,
    pub arguments: Vec<u64>,
    pub is_traced: bool,
}

impl<'a> Command<'a> {
    pub fn parse(line: &'a str) -> Option<Self> {
        let mut words = line.strip_prefix('>')?.trim_start_matches('>').split_whitespace();
        let name = words.next().expect("a command has no name");
        let arguments = words.map(|word| word.parse().expect("an argument is not a number")).collect();
        Some(Self { name, arguments, is_traced: line.starts_with(">>") })
    }
}

pub fn scripts(folder: &str) -> Vec<(PathBuf, String)> {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/scripts").join(folder);
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    assert!(!paths.is_empty());
    paths.sort();
    paths.into_iter().map(|path| (path.clone(), fs::read_to_string(path).unwrap())).collect()
}

fn transcript(script: &str) -> String {
    let (mut group, mut printed) = (Group::default(), String::new());
    for line in script.lines().filter(|line| line.is_empty() || line.starts_with(['>', '#'])) {
        printed.extend([line, "\n"]);
        for output in Command::parse(line).map(|command| group.run(&command)).unwrap_or_default() {
            printed.extend([&output, "\n"]);
        }
    }
    printed
}

#[test]
fn scripts_print_what_they_say() {
    for (path, script) in [scripts("rules"), scripts("compared")].concat() {
        println!("{}", path.display());
        let printed = transcript(&script);
        if std::env::var_os("TIDEMILL_BLESS").is_some() {
            fs::write(&path, &printed).unwrap();
            continue;
        }
        for ((found, expected), line) in printed.lines().zip(script.lines()).zip(1..) {
            assert_eq!(found, expected, "{}:{line}", path.display());
        }
        assert_eq!(printed, script);
    }
}
