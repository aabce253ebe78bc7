//! The error that reaches a client: a code that programs branch on, and a message that names cause and remedy.

use rkyv::{Archive, Deserialize, Serialize};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error, Archive, Serialize, Deserialize)]
#[error("{message}")]
pub struct Error {
    pub code: Code,
    pub message: String,
}

impl Error {
    #[cold]
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into() }
    }

    /// The refusal of a name that is not among those known: the nearest of them, or else where to find them all.
    #[cold]
    pub fn unknown<'a>(
        code: Code,
        what: &str,
        name: &str,
        known: impl IntoIterator<Item = &'a str>,
        lister: &str,
    ) -> Self {
        let remedy = match suggestion(name, known) {
            nearest if nearest.is_empty() => format!("; {lister} lists those that do"),
            nearest => nearest,
        };
        Self::new(code, format!("{what} `{name:.200}` does not exist{remedy}"))
    }

    /// Whether the same request may succeed later, unchanged.
    pub fn is_retryable(&self) -> bool {
        matches!(self.code, Code::OVERLOADED | Code::DISK_FULL | Code::UNAVAILABLE | Code::SEALED | Code::VGROUP_SPLIT)
    }
}

/// The remedy for a wrong name: "; did you mean `x`?" if one of those known is close to it, and else nothing.
pub fn suggestion<'a>(wrong: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let wrong = wrong.to_lowercase();
    let allowed = (wrong.chars().count() / 3).clamp(1, 3);
    let is_of_like_length = |name: &&str| name.len().abs_diff(wrong.len()) <= 4 * allowed;
    let distances = known
        .into_iter()
        .filter(is_of_like_length)
        .map(|name| (strsim::osa_distance(&wrong, &name.to_lowercase()), name));
    let nearest =
        distances.filter(|&(distance, name)| distance <= allowed && distance < name.len().max(wrong.len())).min();
    nearest.map_or_else(String::new, |(_, name)| format!("; did you mean `{name}`?"))
}

/// Builds an [`Error`] from the name of a [`Code`] and a format string.
#[macro_export]
macro_rules! error {
    ($code:ident, $($message:tt)+) => { $crate::Error::new($crate::Code::$code, format!($($message)+)) };
}

/// Returns an [`Error`] built as by [`error!`].
#[macro_export]
macro_rules! bail {
    ($($error:tt)+) => { return Err($crate::error!($($error)+).into()) };
}

/// An error code, numbered as TDengine's clients expect.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Code(pub u16);

impl Code {
    pub const UNREACHABLE: Self = Self(0x000B);
    pub const TIMED_OUT: Self = Self(0x0019);
    pub const UNSUPPORTED: Self = Self(0x0100);
    pub const OUT_OF_MEMORY: Self = Self(0x0102);
    pub const DAMAGED: Self = Self(0x0104);
    pub const BAD_MESSAGE: Self = Self(0x0115);
    pub const BAD_PARAMETER: Self = Self(0x0118);
    pub const BAD_TIMESTAMP: Self = Self(0x0127);
    pub const DISK_FULL: Self = Self(0x012B);
    pub const UNAVAILABLE: Self = Self(0x0130);
    pub const DECIMAL_OVERFLOW: Self = Self(0x013D);
    pub const DIVISION_BY_ZERO: Self = Self(0x013E);
    pub const INVALID_OPERATION: Self = Self(0x0200);
    pub const BAD_INSERT_VALUE: Self = Self(0x0216);
    pub const STATEMENT_TOO_LONG: Self = Self(0x0219);
    pub const BAD_JSON: Self = Self(0x0222);
    pub const OUT_OF_RANGE: Self = Self(0x0224);
    pub const QUERY_KILLED: Self = Self(0x022D);
    pub const USER_EXISTS: Self = Self(0x0350);
    pub const DNODE_EXISTS: Self = Self(0x0330);
    pub const NO_SUCH_DNODE: Self = Self(0x0331);
    pub const TOO_FEW_DNODES: Self = Self(0x0335);
    pub const MNODE_EXISTS: Self = Self(0x03A0);
    pub const NO_SUCH_MNODE: Self = Self(0x03A1);
    pub const NO_SUCH_USER: Self = Self(0x0351);
    pub const LOGIN_REFUSED: Self = Self(0x0357);
    pub const SUPERTABLE_EXISTS: Self = Self(0x0360);
    pub const NO_SUCH_SUPERTABLE: Self = Self(0x0362);
    pub const NO_SUCH_FUNCTION: Self = Self(0x0374);
    pub const DATABASE_EXISTS: Self = Self(0x0381);
    pub const NO_SUCH_DATABASE: Self = Self(0x0388);
    pub const TOPIC_EXISTS: Self = Self(0x03E0);
    pub const NO_SUCH_TOPIC: Self = Self(0x03E1);
    pub const TOPIC_IN_USE: Self = Self(0x03EB);
    pub const GROUP_IN_USE: Self = Self(0x03EC);
    /// A vgroup that is being split refuses all requests. They are sent again until that is over.
    pub const SEALED: Self = Self(0x0520);
    /// The vgroup has been split since the request was planned, and nothing was done.
    pub const VGROUP_SPLIT: Self = Self(0x0521);
    pub const STREAM_EXISTS: Self = Self(0x03F0);
    pub const NO_SUCH_STREAM: Self = Self(0x03F1);
    pub const TABLE_EXISTS: Self = Self(0x0603);
    pub const TIMESTAMP_OUT_OF_RANGE: Self = Self(0x060B);
    /// A table id that was dropped after the sender looked it up. Nothing was applied: look it up again.
    pub const STALE_TABLE: Self = Self(0x0618);
    pub const WRONG_SUPERTABLE: Self = Self(0x061D);
    pub const TOO_MANY_GROUPS: Self = Self(0x070A);
    pub const SYNTAX: Self = Self(0x2600);
    pub const INCOMPLETE_STATEMENT: Self = Self(0x2601);
    pub const NO_SUCH_COLUMN: Self = Self(0x2602);
    pub const NO_SUCH_TABLE: Self = Self(0x2603);
    pub const AMBIGUOUS_COLUMN: Self = Self(0x2604);
    pub const WRONG_VALUE_TYPE: Self = Self(0x2605);
    pub const MISPLACED_AGGREGATE: Self = Self(0x2608);
    pub const NOT_GROUPED: Self = Self(0x260A);
    pub const BARE_COLUMN: Self = Self(0x260C);
    pub const TAG_COUNT: Self = Self(0x260D);
    pub const NO_SUCH_TAG: Self = Self(0x260E);
    pub const PASSWORD_TOO_LONG: Self = Self(0x2610);
    pub const PASSWORD_TOO_SHORT: Self = Self(0x2611);
    pub const NO_DATABASE_SELECTED: Self = Self(0x2616);
    pub const BAD_IDENTIFIER: Self = Self(0x2617);
    pub const BAD_DATABASE_OPTION: Self = Self(0x2619);
    pub const BAD_TABLE_OPTION: Self = Self(0x261A);
    pub const JSON_BESIDE_OTHER_TAGS: Self = Self(0x2633);
    pub const BAD_TOPIC: Self = Self(0x2639);
    pub const BAD_FILL_RANGE: Self = Self(0x263B);
    pub const DUPLICATE_COLUMN: Self = Self(0x263C);
    pub const COLUMN_COUNT: Self = Self(0x263F);
    pub const TOO_MANY_COLUMNS: Self = Self(0x2640);
    pub const KEY_NOT_TIMESTAMP: Self = Self(0x2641);
    pub const BAD_LENGTH: Self = Self(0x2642);
    pub const NOT_PERMITTED: Self = Self(0x2644);
    pub const BAD_STREAM: Self = Self(0x2645);
    pub const PASSWORD_TOO_WEAK: Self = Self(0x2648);
    pub const BAD_ALTER: Self = Self(0x2649);
    pub const ONLY_WIDER: Self = Self(0x264B);
    pub const FUNCTION_MIX: Self = Self(0x264F);
    pub const VALUE_TOO_LONG: Self = Self(0x2653);
    pub const BAD_DELETE_RANGE: Self = Self(0x2655);
    pub const STREAM_FUNCTION: Self = Self(0x265A);
    pub const ARGUMENT_COUNT: Self = Self(0x2801);
    pub const ARGUMENT_TYPE: Self = Self(0x2802);
    pub const ARGUMENT_VALUE: Self = Self(0x2803);
    pub const REPEATED_TIMESTAMP: Self = Self(0x2805);
    pub const BAD_LINE: Self = Self(0x3002);
    /// Nothing was written; the request is safe to repeat.
    pub const OVERLOADED: Self = Self(0xFFFE);
    pub const INTERNAL: Self = Self(0xFFFF);
}
