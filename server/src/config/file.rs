//! The configuration file, in the manner of `taos.cfg`: a name and a value on each line, and `#` for comments.

use std::fmt::Display;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use tidemill_storage::{DataDir, LEVELS};

use super::log::{level_of_debug_flag, parse_log_format, parse_log_level, parse_seconds};
use super::{ConfigError, Given, GivenAccess, GivenObjects, parse_network, parse_origin, parse_size};

const FILE_BYTES_MAX: u64 = 1 << 20;

/// A folder stands for the `taos.cfg` in it. Relative paths start at the file's folder.
pub fn read(path: &Path) -> Result<Given, ConfigError> {
    let path = &if path.is_dir() { path.join("taos.cfg") } else { path.to_owned() };
    let refusal = |cause: &dyn Display| ConfigError(format!("cannot use {}: {cause}", path.display()));
    let mut bytes = Vec::new();
    let read = std::fs::File::open(path).and_then(|file| file.take(FILE_BYTES_MAX + 1).read_to_end(&mut bytes));
    if read.map_err(|cause| refusal(&cause))? as u64 > FILE_BYTES_MAX {
        return Err(refusal(&"it is larger than 1 MiB, so it is not a configuration file"));
    }
    let (text, ..) = encoding_rs::UTF_8.decode(&bytes);
    let (given, unused) = parse(&text, path.parent().unwrap_or(Path::new(""))).map_err(|cause| refusal(&cause))?;
    if !unused.is_empty() {
        tracing::warn!(
            "{}: Tidemill has no such settings, so these have no effect: {}",
            path.display(),
            unused.join(", ")
        );
    }
    Ok(given)
}

/// The settings, and the names that are not ours.
fn parse(text: &str, folder: &Path) -> Result<(Given, Vec<String>), String> {
    let (mut given, mut unused, mut has_primary) = (Given::default(), Vec::new(), false);
    for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
        let at_line = |cause: String| format!("line {number}: {cause}");
        let words = split_words(line).map_err(at_line)?;
        let Some((name, values)) = words.split_first() else { continue };
        if words.iter().any(|word| word.contains(['\0', char::REPLACEMENT_CHARACTER])) {
            return Err(at_line("this is not UTF-8; save the file as UTF-8".to_owned()));
        }
        let known = match name.replace(['_', '-'], "").to_ascii_lowercase().as_str() {
            "datadir" => add_data_dir(&mut given, &mut has_primary, values, folder).map(|()| true),
            key => set(&mut given, key, values, folder),
        };
        if !known.map_err(|cause| at_line(format!("{name}: {cause}")))? {
            unused.push(name.escape_debug().to_string());
        }
    }
    if given.data_dir.is_none() && !given.more_data_dirs.is_empty() {
        tracing::info!("the configuration file names no disk on tier 0, so the usual data folder is the first");
    }
    Ok((given, unused))
}

/// Whether there is such a setting.
fn set(given: &mut Given, key: &str, values: &[String], folder: &Path) -> Result<bool, String> {
    match key {
        "bind" => given.bind = Some(only(values, "an IP address")?),
        "fqdn" => given.fqdn = Some(only(values, "a host name")?),
        "serverport" | "port" => given.port = Some(only(values, "a port from 0 to 65535")?),
        "httpport" => given.http_port = Some(only(values, "a port from 0 to 65535")?),
        "lineport" => given.line_port = Some(only(values, "a port from 0 to 65535")?),
        "linedb" => given.line_database = Some(only(values, "a database's name")?),
        "cores" => given.cores = Some(only(values, "a number")?),
        "memory" => given.memory_bytes = Some(parse_size(&values.join(" "))?),
        "rootpassword" => given.root_password = Some(only(values, "one word, in quotes if it holds a space or a #")?),
        "firstep" => given.first_endpoint = Some(only(values, "an endpoint such as db1:6030")?),
        "secondep" => given.second_endpoint = Some(only(values, "an endpoint such as db2:6030")?),
        "clustersecret" => given.cluster_secret = Some(only(values, "one word, in quotes if it holds a space or a #")?),
        "replicationwindow" => given.replication_window_bytes = Some(parse_size(&values.join(" "))?),
        "zone" => given.placement.zone = Some(only(values, "one word, in quotes if it holds a space or a #")?),
        "computeonly" => given.placement.is_compute_only = Some(switch(values)?),
        // TDengine's way to say the same. Any other number is a limit, which Tidemill does not have.
        "supportvnodes" if values == ["0"] => given.placement.is_compute_only = Some(true),
        "offlinethreshold" => given.placement.offline_threshold_seconds = Some(only(values, "a number of seconds")?),
        "balance" => given.placement.is_balancing = Some(switch(values)?),
        "transferrate" => given.placement.transfer_bytes_per_second = Some(parse_size(&values.join(" "))?),
        "querytimeout" => given.query_timeout_seconds = Some(only(values, "a number of seconds")?),
        "flushage" => given.flush_age_seconds = Some(only(values, "a number of seconds")?),
        _ if key.starts_with("object") => return set_objects(&mut given.objects, key, values, folder),
        "diskreserve" => given.disk_reserve_bytes = Some(parse_size(&values.join(" "))?),
        "minimaldatadirgb" => {
            let bytes = parse_size(&format!("{} GiB", only::<f64>(values, "a number of GiB")?));
            given.disk_reserve_bytes = Some(bytes.map_err(|_| "give a number of GiB, such as 2 or 0.5")?);
        }
        // TDengine prints a zone with its abbreviation and offset behind it, and takes it back that way.
        "timezone" => {
            let name = if values.get(1).is_some_and(|rest| rest.starts_with('(')) { &values[..1] } else { values };
            given.timezone = Some(only(name, "a name such as UTC or Asia/Shanghai")?)
        }
        "logdir" => {
            given.log.folder = Some(folder.join(only::<PathBuf>(values, "a folder, in quotes if it holds a space")?))
        }
        "logformat" => given.log.format = Some(parse_log_format(&values.join(" "))?),
        "loglevel" => given.log.level = Some(parse_log_level(&values.join(" "))?),
        "debugflag" => given.log.level = Some(level_of_debug_flag(only(values, "131, 135 or 143")?)),
        "slowlogthreshold" => given.log.slow_query = Some(parse_seconds(&values.join(" "))?),
        _ => return set_access(&mut given.access, key, values, folder),
    }
    Ok(true)
}

fn set_access(given: &mut GivenAccess, key: &str, values: &[String], folder: &Path) -> Result<bool, String> {
    let path = || only(values, "a file, in quotes if its name holds a space").map(|path: PathBuf| folder.join(path));
    match key {
        "lineallow" => given.line_allow.extend(several(values, parse_network)?),
        "corsorigin" => given.cors_origins.extend(several(values, parse_origin)?),
        "tlscert" => given.tls_certificate = Some(path()?),
        "tlskey" => given.tls_key = Some(path()?),
        "tlsca" => given.tls_authorities = Some(path()?),
        "tokenlifetime" => given.token_lifetime_seconds = Some(only(values, "a number of seconds")?),
        "stalltimeout" => given.stall_timeout_seconds = Some(only(values, "a number of seconds")?),
        "idletimeout" => given.idle_timeout_seconds = Some(only(values, "a number of seconds")?),
        "maxconnections" | "maxshellconns" => given.connections_max = Some(only(values, "a number")?),
        _ => return Ok(false),
    }
    Ok(true)
}

fn set_objects(given: &mut GivenObjects, key: &str, values: &[String], folder: &Path) -> Result<bool, String> {
    let word = || only(values, "one word, in quotes if it holds a space or a #").map(Some);
    match key {
        "objectendpoint" => given.endpoint = word()?,
        "objectbucket" => given.bucket = word()?,
        "objectprefix" => given.prefix = word()?,
        "objectregion" => given.region = word()?,
        "objectaccesskey" => given.access_key = word()?,
        "objectsecretkey" => given.secret_key = word()?,
        "objectca" => given.authorities = word()?.map(|path: String| folder.join(path)),
        "objecttimeout" => given.timeout_seconds = Some(only(values, "a number of seconds")?),
        _ => return Ok(false),
    }
    Ok(true)
}

/// One or more, with commas or spaces between them.
fn several<T>(values: &[String], parse: fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
    let items: Vec<_> = values.iter().flat_map(|value| value.split(',')).filter(|item| !item.is_empty()).collect();
    if items.is_empty() { Err("give at least one value".to_owned()) } else { items.into_iter().map(parse).collect() }
}

fn switch(values: &[String]) -> Result<bool, String> {
    match only::<String>(values, "1 or 0")?.to_ascii_lowercase().as_str() {
        "1" | "on" | "true" | "yes" => Ok(true),
        "0" | "off" | "false" | "no" => Ok(false),
        _ => Err("give 1 or 0".to_owned()),
    }
}

fn only<T: FromStr>(values: &[String], wanted: &str) -> Result<T, String> {
    let [value] = values else { return Err(format!("give {wanted}")) };
    value.parse().map_err(|_| format!("give {wanted}"))
}

/// `PATH [LEVEL [PRIMARY]]`. Unless one is marked primary, the first disk on tier 0 is.
fn add_data_dir(given: &mut Given, has_primary: &mut bool, values: &[String], folder: &Path) -> Result<(), String> {
    let usage =
        || format!("give PATH [LEVEL [PRIMARY]], with LEVEL 0 to {}, and quotes around a path with spaces", LEVELS - 1);
    let (path, numbers) = values.split_first().ok_or_else(usage)?;
    let numbers: Vec<usize> =
        numbers.iter().map(|number| number.parse().map_err(|_| usage())).collect::<Result<_, _>>()?;
    let (path, level, primary): (PathBuf, usize, bool) = match numbers[..] {
        [] => (folder.join(path), 0, false),
        [level] | [level, 0] if level < LEVELS => (folder.join(path), level, false),
        [0, 1] if !std::mem::replace(has_primary, true) => (folder.join(path), 0, true),
        [_, 1] => return Err("only one disk is primary, and it is on tier 0".to_owned()),
        _ => return Err(usage()),
    };
    let other =
        if primary || level == 0 && given.data_dir.is_none() { given.data_dir.replace(path) } else { Some(path) };
    given.more_data_dirs.extend(other.map(|path| DataDir { path, level }));
    Ok(())
}

/// The words before any comment. An `=` may follow the first, and quotes keep a word together.
fn split_words(line: &str) -> Result<Vec<String>, String> {
    let (mut words, mut rest) = (Vec::new(), line.trim_start_matches('\u{feff}').trim());
    while !rest.is_empty() && !rest.starts_with('#') {
        let (word, after) = match rest.chars().next().filter(|first| matches!(first, '"' | '\'')) {
            Some(quote) => rest[1..].split_once(quote).ok_or("a quote is not closed")?,
            None => rest.split_at(
                rest.find(|at: char| at.is_whitespace() || at == '=' && words.is_empty()).unwrap_or(rest.len()),
            ),
        };
        rest = after.trim_start();
        if words.is_empty() {
            rest = rest.strip_prefix('=').unwrap_or(rest).trim_start();
        }
        words.push(word.to_owned());
    }
    Ok(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read_bytes(bytes: &[u8]) -> Result<Given, ConfigError> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("taos.cfg"), bytes).unwrap();
        read(folder.path())
    }

    #[test]
    fn a_file_gives_the_same_settings_however_it_was_saved() {
        let clean = "dataDir /b 0\ndataDir '/a a' 0 1\ndataDir /c 2\nserverPort 7000\nmemory 1 GiB\nrootPassword x=y\n";
        let dir = |path: &str, level| DataDir { path: path.into(), level };
        let expected = Given {
            data_dir: Some("/a a".into()),
            more_data_dirs: vec![dir("/b", 0), dir("/c", 2)],
            port: Some(7000),
            memory_bytes: Some(1 << 30),
            root_password: Some("x=y".into()),
            ..Given::default()
        };
        let utf16: Vec<u8> = format!("\u{feff}{clean}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        let latin1 = [b"# caf\xe9\n", clean.as_bytes()].concat();
        let variants = [
            clean.to_owned(),
            format!("\u{feff}{}", clean.replace('\n', "\r\n")),
            clean.replace('\n', " # why\r\r"),
            clean.replace("serverPort ", "\tSERVER_PORT = ").replace("memory ", "memory="),
        ];
        for bytes in variants.map(String::into_bytes).into_iter().chain([utf16, latin1]) {
            assert_eq!(read_bytes(&bytes), Ok(expected.clone()), "{}", String::from_utf8_lossy(&bytes));
        }
    }

    #[test]
    fn a_bad_line_is_named_and_a_foreign_setting_is_listed() {
        for (text, cause) in [("\ncores many", "line 2: cores"), ("dataDir /a 3", "LEVEL 0 to 2"), ("fqdn 'x", "quote")]
        {
            assert!(read_bytes(text.as_bytes()).unwrap_err().0.contains(cause), "{text}");
        }
        for size in ["1e30", "-1", "NaN"] {
            assert!(read_bytes(format!("minimalDataDirGB {size}").as_bytes()).unwrap_err().0.contains("GiB"), "{size}");
        }
        assert_eq!(parse("tempDir /tmp\ncores 2", Path::new("")).unwrap().1, ["tempDir"]);
    }

    #[test]
    fn no_text_panics() {
        let (mut rng, alphabet) =
            (tidemill_core::testing::seeded_rng(), ["dataDir", "memory", " ", "=", "'", "\"", "#", "\n", "1", "é"]);
        let read = (0..5000).filter(|_| {
            let text: String = (0..rng.usize(..12)).map(|_| alphabet[rng.usize(..alphabet.len())]).collect();
            parse(&text, Path::new("")).is_ok()
        });
        assert!(read.count() > 0);
    }
}
