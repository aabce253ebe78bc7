//! SQL's types, and the few representations that hold them.

use std::fmt;

use rkyv::{Archive, Deserialize, Serialize};

use crate::limits;

#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize, serde::Serialize, serde::Deserialize,
)]
pub enum DataType {
    /// The type of a bare NULL literal; never a column's.
    Null,
    Bool,
    TinyInt,
    SmallInt,
    Int,
    BigInt,
    UTinyInt,
    USmallInt,
    UInt,
    UBigInt,
    Float,
    Double,
    Timestamp,
    /// At most this many bytes.
    VarChar(u32),
    /// At most this many characters, held as UTF-8.
    NChar(u32),
    VarBinary(u32),
    /// Held as little-endian WKB of at most this many bytes.
    Geometry(u32),
    /// Held as normalised JSON text.
    Json,
    Blob,
    Decimal {
        precision: u8,
        scale: u8,
    },
}

/// How values are held in memory. Narrow numbers are widened, so every kernel and codec is written once per family.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Physical {
    Bool,
    /// Signed integers, timestamps and the untyped NULL.
    Int,
    UInt,
    /// A FLOAT is held as the `f64` equal to its `f32`.
    Float,
    /// The value times ten to the scale.
    Decimal,
    Bytes,
}

impl DataType {
    pub const fn physical(self) -> Physical {
        use DataType::*;
        match self {
            Bool => Physical::Bool,
            Null | TinyInt | SmallInt | Int | BigInt | Timestamp => Physical::Int,
            UTinyInt | USmallInt | UInt | UBigInt => Physical::UInt,
            Float | Double => Physical::Float,
            Decimal { .. } => Physical::Decimal,
            VarChar(_) | NChar(_) | VarBinary(_) | Geometry(_) | Json | Blob => Physical::Bytes,
        }
    }

    /// The name without a length, as DESCRIBE prints it.
    pub const fn name(self) -> &'static str {
        use DataType::*;
        match self {
            Null => "NULL",
            Bool => "BOOL",
            TinyInt => "TINYINT",
            SmallInt => "SMALLINT",
            Int => "INT",
            BigInt => "BIGINT",
            UTinyInt => "TINYINT UNSIGNED",
            USmallInt => "SMALLINT UNSIGNED",
            UInt => "INT UNSIGNED",
            UBigInt => "BIGINT UNSIGNED",
            Float => "FLOAT",
            Double => "DOUBLE",
            Timestamp => "TIMESTAMP",
            VarChar(_) => "VARCHAR",
            NChar(_) => "NCHAR",
            VarBinary(_) => "VARBINARY",
            Geometry(_) => "GEOMETRY",
            Json => "JSON",
            Blob => "BLOB",
            Decimal { .. } => "DECIMAL",
        }
    }

    /// The width that clients are told: bytes for a fixed type, else the declared length.
    pub const fn width(self) -> u32 {
        use DataType::*;
        match self {
            Null => 0,
            Bool | TinyInt | UTinyInt => 1,
            SmallInt | USmallInt => 2,
            Int | UInt | Float => 4,
            BigInt | UBigInt | Double | Timestamp | Decimal { precision: ..=18, .. } => 8,
            Decimal { .. } => 16,
            VarChar(length) | NChar(length) | VarBinary(length) | Geometry(length) => length,
            Json => limits::JSON_BYTES_MAX,
            Blob => limits::BLOB_BYTES_MAX,
        }
    }

    /// The `n` of a type that is declared as `TYPE(n)`.
    pub const fn length(self) -> Option<u32> {
        match self {
            Self::VarChar(length) | Self::NChar(length) | Self::VarBinary(length) | Self::Geometry(length) => {
                Some(length)
            }
            _ => None,
        }
    }

    /// The same type with another length; a type without one is unchanged.
    pub const fn with_length(self, length: u32) -> Self {
        match self {
            Self::VarChar(_) => Self::VarChar(length),
            Self::NChar(_) => Self::NChar(length),
            Self::VarBinary(_) => Self::VarBinary(length),
            Self::Geometry(_) => Self::Geometry(length),
            other => other,
        }
    }

    /// Whether the two differ at most in length.
    pub fn same_kind(self, other: Self) -> bool {
        self.with_length(0) == other.with_length(0)
    }

    /// The least and greatest value of an integer type. A timestamp is not one.
    pub const fn integer_range(self) -> Option<(i128, i128)> {
        use DataType::*;
        let bits = self.width() * 8;
        match self {
            TinyInt | SmallInt | Int | BigInt => Some((-(1 << (bits - 1)), (1 << (bits - 1)) - 1)),
            UTinyInt | USmallInt | UInt | UBigInt => Some((0, (1 << bits) - 1)),
            _ => None,
        }
    }

    pub const fn is_integer(self) -> bool {
        self.integer_range().is_some()
    }

    pub const fn is_numeric(self) -> bool {
        self.is_integer() || matches!(self, Self::Float | Self::Double | Self::Decimal { .. })
    }

    pub const fn is_text(self) -> bool {
        matches!(self, Self::VarChar(_) | Self::NChar(_))
    }
}

/// The type as it is declared in SQL.
impl fmt::Display for DataType {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (*self, self.length()) {
            (Self::Decimal { precision, scale }, _) => write!(formatter, "DECIMAL({precision},{scale})"),
            (_, Some(length)) => write!(formatter, "{}({length})", self.name()),
            (_, None) => formatter.write_str(self.name()),
        }
    }
}
