//! The names of types, with their lengths or digits.

use tidemill_core::{DataType, Result, error, limits};

use super::Parser;
use crate::expr::decimal;

const TYPES: [(&str, DataType); 23] = [
    ("TIMESTAMP", DataType::Timestamp),
    ("BOOL", DataType::Bool),
    ("BOOLEAN", DataType::Bool),
    ("TINYINT UNSIGNED", DataType::UTinyInt),
    ("TINYINT", DataType::TinyInt),
    ("SMALLINT UNSIGNED", DataType::USmallInt),
    ("SMALLINT", DataType::SmallInt),
    ("INT UNSIGNED", DataType::UInt),
    ("INT", DataType::Int),
    ("INTEGER UNSIGNED", DataType::UInt),
    ("INTEGER", DataType::Int),
    ("BIGINT UNSIGNED", DataType::UBigInt),
    ("BIGINT", DataType::BigInt),
    ("FLOAT", DataType::Float),
    ("DOUBLE", DataType::Double),
    ("VARCHAR", DataType::VarChar(0)),
    ("BINARY", DataType::VarChar(0)),
    ("NCHAR", DataType::NChar(0)),
    ("VARBINARY", DataType::VarBinary(0)),
    ("GEOMETRY", DataType::Geometry(0)),
    ("JSON", DataType::Json),
    ("BLOB", DataType::Blob),
    ("DECIMAL", DataType::Decimal { precision: 0, scale: 0 }),
];

impl Parser<'_> {
    /// A string type needs its length unless there is a default.
    pub(super) fn data_type(&mut self, default_length: Option<u32>) -> Result<DataType> {
        let first = self.token.span;
        let data_type = match (self.eat_one_of(&TYPES), default_length) {
            (None, _) => return Err(self.expected_one_of("a type", &TYPES.map(|(name, _)| name))),
            (Some(DataType::Decimal { .. }), _) => self.parenthesised(|parser| {
                Ok(DataType::Decimal {
                    precision: parser.unsigned()?,
                    scale: parser.after_comma(Self::unsigned)?.unwrap_or(0),
                })
            })?,
            (Some(fixed), _) if fixed.length().is_none() => fixed,
            (Some(string), _) if self.is_at_symbol(b'(') => string.with_length(self.parenthesised(Self::unsigned)?),
            (Some(string), Some(length)) => string.with_length(length),
            (Some(string), None) => return Err(self.expected(&format!("a length, as in {}", string.with_length(32)))),
        };
        let rule = match data_type {
            DataType::Decimal { precision, scale }
                if !(1..=decimal::PRECISION_MAX).contains(&precision) || scale > precision =>
            {
                "a DECIMAL has 1 to 38 digits and a scale of at most that".to_owned()
            }
            _ if data_type.length().is_some_and(|length| !(1..=limits::COLUMN_LENGTH_MAX).contains(&length)) => {
                format!("a length is 1 to {}", limits::COLUMN_LENGTH_MAX)
            }
            _ => return Ok(data_type),
        };
        Err(first.locate(self.sql, error!(BAD_LENGTH, "{data_type} is not a type: {rule}")))
    }
}
