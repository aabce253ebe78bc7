//! One value, for constants, tags and keys. Rows travel in columns instead.

use std::cmp::Ordering;
use std::hash::{Hash, Hasher};

use rkyv::{Archive, Deserialize, Serialize};

use crate::Physical;

/// A value in its [`Physical`] form.
///
/// Equality and order are total: NULL is least, the two zeros are equal and NaN is greatest. They do not convert, so
/// `Int(1)` differs from `Float(1.0)`.
#[derive(Debug, Clone, Default, Archive, Serialize, Deserialize)]
pub enum Value {
    #[default]
    Null,
    Bool(bool),
    Int(i64),
    UInt(u64),
    Float(f64),
    Decimal(i128),
    Bytes(Vec<u8>),
}

impl Value {
    pub fn is_null(&self) -> bool {
        matches!(self, Self::Null)
    }

    /// `None` for NULL, which fits every type.
    pub fn physical(&self) -> Option<Physical> {
        match self {
            Self::Null => None,
            Self::Bool(_) => Some(Physical::Bool),
            Self::Int(_) => Some(Physical::Int),
            Self::UInt(_) => Some(Physical::UInt),
            Self::Float(_) => Some(Physical::Float),
            Self::Decimal(_) => Some(Physical::Decimal),
            Self::Bytes(_) => Some(Physical::Bytes),
        }
    }

    pub fn as_bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// An integer that orders and equates floats as [`Value`] does.
    pub fn float_key(value: f64) -> i64 {
        let bits = if value.is_nan() { i64::MAX } else { (value + 0.0).to_bits() as i64 };
        bits ^ ((bits >> 63) as u64 >> 1) as i64
    }
}

impl Ord for Value {
    fn cmp(&self, other: &Self) -> Ordering {
        match (self, other) {
            (Self::Bool(left), Self::Bool(right)) => left.cmp(right),
            (Self::Int(left), Self::Int(right)) => left.cmp(right),
            (Self::UInt(left), Self::UInt(right)) => left.cmp(right),
            (Self::Float(left), Self::Float(right)) => Self::float_key(*left).cmp(&Self::float_key(*right)),
            (Self::Decimal(left), Self::Decimal(right)) => left.cmp(right),
            (Self::Bytes(left), Self::Bytes(right)) => left.cmp(right),
            _ => self.physical().map(|kind| kind as u8).cmp(&other.physical().map(|kind| kind as u8)),
        }
    }
}

impl PartialOrd for Value {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialEq for Value {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl Eq for Value {}

impl Hash for Value {
    fn hash<H: Hasher>(&self, state: &mut H) {
        match self {
            Self::Null => state.write_u8(0),
            Self::Bool(value) => value.hash(state),
            Self::Int(value) => value.hash(state),
            Self::UInt(value) => value.hash(state),
            Self::Float(value) => Self::float_key(*value).hash(state),
            Self::Decimal(value) => value.hash(state),
            Self::Bytes(value) => value.hash(state),
        }
    }
}

impl From<&str> for Value {
    fn from(text: &str) -> Self {
        Self::Bytes(text.as_bytes().to_vec())
    }
}

impl From<String> for Value {
    fn from(text: String) -> Self {
        Self::Bytes(text.into_bytes())
    }
}

impl<T: Into<Value>> From<Option<T>> for Value {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}
