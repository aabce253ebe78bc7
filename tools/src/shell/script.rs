//! Cuts what a user types or saves into statements.
//!
//! Invariant: only what lies outside quotes and comments is interpreted, and a statement keeps its line breaks, so
//! that the server's error positions fit what the user sees.

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Statement {
    pub sql: String,
    /// Where it starts in its source, counted from 1.
    pub line: usize,
    pub ending: Ending,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Semicolon,
    /// `\G`, which asks for one column per line.
    Vertical,
    EndOfInput,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
enum Context {
    #[default]
    Code,
    Quoted(char),
    BlockComment,
}

#[derive(Default)]
pub struct Splitter {
    /// Starts at the statement's first token: comments before it are dropped.
    sql: String,
    first_line: usize,
    lines_read: usize,
    context: Context,
}

/// Lines may end in LF, CRLF or CR.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    text.lines().flat_map(|line| line.strip_suffix('\r').unwrap_or(line).split('\r'))
}

impl Splitter {
    pub fn is_between_statements(&self) -> bool {
        self.sql.is_empty() && self.context == Context::Code
    }

    pub fn lines_read(&self) -> usize {
        self.lines_read
    }

    /// Takes a line without its line end, and returns the statements that it completes.
    pub fn push_line(&mut self, line: &str) -> Vec<Statement> {
        self.lines_read += 1;
        if self.is_between_statements() && is_exit(line.trim()) {
            return vec![Statement { sql: line.trim().to_owned(), line: self.lines_read, ending: Ending::Semicolon }];
        }
        let (mut statements, mut rest) = (Vec::new(), line);
        while let Some(character) = rest.chars().next() {
            let (taken, text) = rest.split_at(self.token_bytes(character, rest));
            rest = text;
            match (self.context, taken) {
                (Context::Code, ";") => statements.extend(self.take(Ending::Semicolon)),
                (Context::Code, r"\G" | r"\g") => statements.extend(self.take(Ending::Vertical)),
                // TDengine's scripts continue a line with a backslash.
                (Context::Code, r"\") if rest.trim().is_empty() => {}
                (Context::Code, "/*") => self.keep_comment(taken, Context::BlockComment),
                (Context::Code, "'" | "\"" | "`") => self.keep(taken, Context::Quoted(character)),
                (Context::Code, _) if self.starts_line_comment(taken) => self.keep_comment(taken, Context::Code),
                (Context::Code, "\t") => self.keep_comment(taken, Context::Code),
                (Context::Code, _) if is_blank(character) => self.keep_comment(" ", Context::Code),
                (Context::BlockComment, "*/") => self.keep_comment(taken, Context::Code),
                (Context::BlockComment, _) => self.keep_comment(taken, Context::BlockComment),
                (Context::Quoted(quote), _) if character == quote => self.keep(taken, Context::Code),
                (context, _) => self.keep(taken, context),
            }
        }
        self.keep_comment("\n", self.context);
        statements
    }

    /// What is left when the input ends. The server will say so if it is cut short.
    pub fn finish(mut self) -> Option<Statement> {
        if self.sql.is_empty() && self.context == Context::BlockComment {
            self.keep("/*", Context::BlockComment);
        }
        self.take(Ending::EndOfInput)
    }

    /// The length of what starts `rest` and must be judged as one.
    fn token_bytes(&self, first: char, rest: &str) -> usize {
        match self.context {
            Context::Code if self.starts_line_comment(rest) => rest.len(),
            Context::Code if ["/*", r"\G", r"\g"].iter().any(|pair| rest.starts_with(pair)) => 2,
            Context::BlockComment if rest.starts_with("*/") => 2,
            Context::Quoted('\'' | '"') if first == '\\' => 1 + rest[1..].chars().next().map_or(0, char::len_utf8),
            _ => first.len_utf8(),
        }
    }

    fn starts_line_comment(&self, text: &str) -> bool {
        text.starts_with("--") || self.sql.is_empty() && text.starts_with('#')
    }

    fn keep(&mut self, text: &str, context: Context) {
        if self.sql.is_empty() {
            self.first_line = self.lines_read;
        }
        self.sql.push_str(text);
        self.context = context;
    }

    /// Keeps a comment or a blank, unless it comes before the statement.
    fn keep_comment(&mut self, text: &str, context: Context) {
        if !self.sql.is_empty() {
            self.sql.push_str(text);
        }
        self.context = context;
    }

    fn take(&mut self, ending: Ending) -> Option<Statement> {
        let mut sql = std::mem::take(&mut self.sql);
        sql.truncate(sql.trim_end().len());
        (!sql.is_empty()).then_some(Statement { sql, line: self.first_line, ending })
    }
}

pub fn is_exit(text: &str) -> bool {
    ["q", "quit", "exit"].iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// Web pages paste no-break and zero-width spaces, joined files have byte-order marks inside, and DOS ends a file
/// with Ctrl-Z.
fn is_blank(character: char) -> bool {
    character.is_whitespace() || matches!(character, '\u{200B}' | '\u{FEFF}' | '\u{1A}')
}

#[cfg(test)]
mod tests {
    use tidemill_core::testing::seeded_rng;

    use super::*;

    fn split(text: &str) -> Vec<Statement> {
        let mut splitter = Splitter::default();
        let mut statements: Vec<_> = lines(text).flat_map(|line| splitter.push_line(line)).collect();
        statements.extend(splitter.finish());
        statements
    }

    fn texts(text: &str) -> Vec<String> {
        split(text).into_iter().map(|statement| statement.sql).collect()
    }

    #[test]
    fn statements_know_their_line_and_ending() {
        let found = split("# heading\n/* it's\n; */ a; b\n c\\G;\n\n;; -- d;\ne \\\n f\n");
        let found: Vec<_> = found.iter().map(|found| (found.sql.as_str(), found.line, found.ending)).collect();
        let wanted = [("a", 3, Ending::Semicolon), ("b\n c", 3, Ending::Vertical), ("e \n f", 7, Ending::EndOfInput)];
        assert_eq!(found, wanted);
    }

    #[test]
    fn every_line_end_and_blank_reads_alike() {
        for end in ["\n", "\r\n", "\r", "\r\r\n"] {
            assert_eq!(texts(&"-- x\na\u{A0}'\u{A0}\n';\nquit\n\u{1A}".replace('\n', end)), ["a '\u{A0}\n'", "quit"]);
        }
    }

    #[test]
    fn a_comment_that_never_ends_is_not_passed_over() {
        assert_eq!(texts("a; /* b;\nc;"), ["a", "/*"]);
    }

    #[test]
    fn nothing_in_quotes_or_comments_ends_a_statement() {
        let parts =
            [r"'a;\'\\'", r#""'\G;""#, r"`;\`", "'it''s;'", "/* ;'\n */", "-- ;\"\n", "'é\n;#'", "1 - 2", "*", "\n"];
        let mut rng = seeded_rng();
        for _ in 0..2000 {
            let mut statement = || {
                let middle: Vec<_> = (0..rng.usize(..6)).map(|_| rng.choice(parts).unwrap()).collect();
                format!("SELECT {} x", middle.join(" "))
            };
            let statements = [statement(), statement(), statement()];
            assert_eq!(texts(&statements.join(";")), statements);
        }
    }

    #[test]
    fn arbitrary_text_gives_no_blank_statement() {
        let (mut rng, alphabet) = (seeded_rng(), "'\"`\\G;/*-#é \n\r".chars().collect::<Vec<_>>());
        for _ in 0..20_000 {
            let text: String = (0..rng.usize(..12)).map(|_| rng.choice(&alphabet).unwrap()).collect();
            assert!(texts(&text).iter().all(|sql| !sql.trim().is_empty()), "{text:?}");
        }
    }
}
