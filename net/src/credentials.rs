//! A user's name and password, and the form that HTTP gives them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD_PAD_INDIFFERENT as BASE64;

/// Not `Debug`, so that it cannot end up in a log.
#[derive(Clone, PartialEq, Eq)]
pub struct Credentials {
    pub user: String,
    pub password: String,
}

impl Credentials {
    pub fn new(user: impl Into<String>, password: impl Into<String>) -> Self {
        Self { user: user.into(), password: password.into() }
    }

    /// Reads what follows `Basic` in an Authorization header. Neither part may be empty.
    pub fn from_basic(encoded: &str) -> Option<Self> {
        let text = String::from_utf8(BASE64.decode(encoded).ok()?).ok()?;
        let (user, password) = text.split_once(':')?;
        (!user.is_empty() && !password.is_empty()).then(|| Self::new(user, password))
    }

    pub fn to_basic(&self) -> String {
        BASE64.encode(format!("{}:{}", self.user, self.password))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_may_hold_colons() {
        let credentials = Credentials::new("root", "a:b");
        assert!(Credentials::from_basic(&credentials.to_basic()) == Some(credentials));
        assert_eq!(Credentials::new("root", "taosdata").to_basic(), "cm9vdDp0YW9zZGF0YQ==");
    }

    #[test]
    fn malformed_values_are_refused() {
        for encoded in ["", "***", "cm9vdA==", "cm9vdDo=", "OnB3", "/zr/"] {
            assert!(Credentials::from_basic(encoded).is_none(), "{encoded}");
        }
    }
}
