//! Colours for what is being typed, and the keywords that completion offers too.

use tidemill_sql::parser::lexer::{Kind, token_at};

pub const KEYWORDS: &str = "ADD ALIVE ALL ALTER ANALYZE AND AS ASC BALANCE BETWEEN BIGINT BLOB BOOL BY CACHEMODEL CASE \
    CLUSTER COLUMN COMMENT COMPACT CONSUMERS COUNT_WINDOW CREATE DATABASE DATABASES DECIMAL DELETE DESC DESCRIBE \
    DISTINCT DNODE DNODES DOUBLE DROP DURATION ELSE END EVENT_WINDOW EVERY EXISTS EXPLAIN FALSE FILE FILL FLOAT FLUSH \
    FORMAT FROM FULL GEOMETRY GRANT GROUP HAVING IF IN INDEX INNER INSERT INT INTERVAL INTO IS JOIN JSON KEEP KILL LEFT \
    LIKE LIMIT LINEAR MATCH MNODE MNODES MODIFY NCHAR NEXT NOT NULL OFFSET ON OR ORDER PARTITION PASS PRECISION PREV \
    QNODE QUERIES QUERY RANGE REDISTRIBUTE RENAME REPLICA REVOKE RIGHT SELECT SESSION SET SHOW SLIDING SLIMIT SMALLINT \
    SNODE SOFFSET SOURCE SPLIT STABLE STABLES STATE_WINDOW STREAM STREAMS SUBSCRIBE SUBSCRIPTIONS TABLE TABLES TAG TAGS \
    TBNAME THEN TIMESTAMP TIMEZONE TINYINT TO TOPIC TOPICS TRANSACTIONS TRIGGER TRUE TSMA TTL UNION UNSIGNED USE USER \
    USERS USING VALUES VARBINARY VARCHAR VARIABLES VGROUP VGROUPS VIEW VIEWS VNODES WATERMARK WHEN WHERE WITH";

const KEYWORD: &str = "\x1B[1;34m";
const STRING: &str = "\x1B[32m";
const NUMBER: &str = "\x1B[33m";
const COMMENT: &str = "\x1B[2m";
const PLAIN: &str = "\x1B[0m";

pub fn highlighted(line: &str) -> String {
    let (mut coloured, mut at) = (String::new(), 0);
    let mut add = |colour: Option<&str>, text: &str| match colour {
        Some(colour) if !text.trim().is_empty() => coloured.extend([colour, text, PLAIN]),
        _ => coloured.push_str(text),
    };
    while at < line.len() {
        let token = token_at(line, at);
        let text = token.text(line);
        add(Some(COMMENT), &line[at..token.span.start]);
        let colour = match token.kind {
            Kind::Word if KEYWORDS.split(' ').any(|keyword| keyword.eq_ignore_ascii_case(text)) => Some(KEYWORD),
            Kind::PlainString | Kind::EscapedString | Kind::Unclosed => Some(STRING),
            Kind::Integer | Kind::Number | Kind::Suffixed => Some(NUMBER),
            _ => None,
        };
        add(colour, text);
        at = token.span.end;
    }
    coloured
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn colours_are_all_that_is_added() {
        let wanted =
            format!("{KEYWORD}select{PLAIN} 城市, {STRING}'from'{PLAIN}, {NUMBER}1s{PLAIN}{COMMENT} -- x{PLAIN}");
        assert_eq!(highlighted("select 城市, 'from', 1s -- x"), wanted);
    }
}
