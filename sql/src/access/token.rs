//! Login tokens: `USER.EXPIRY.SIGNATURE`.
//!
//! A token is signed with its user's password hash, which every node has and no client sees. So nothing is stored,
//! any node can check it, and a new password ends it.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

pub(super) struct Claim {
    pub user: String,
    pub expiry_ms: i64,
}

impl Claim {
    pub fn sign(&self, key: &str) -> String {
        let signature = self.mac(key).finalize().into_bytes();
        format!("{}.{}.{}", BASE64.encode(&self.user), self.expiry_ms, BASE64.encode(signature))
    }

    /// What a token says, and its signature, which has yet to be checked.
    pub fn read(token: &str) -> Option<(Self, Vec<u8>)> {
        let (user, rest) = token.split_once('.')?;
        let (expiry_ms, signature) = rest.split_once('.')?;
        let user = String::from_utf8(BASE64.decode(user).ok()?).ok()?;
        Some((Self { user, expiry_ms: expiry_ms.parse().ok()? }, BASE64.decode(signature).ok()?))
    }

    pub fn is_signed(&self, key: &str, signature: &[u8]) -> bool {
        self.mac(key).verify_slice(signature).is_ok()
    }

    fn mac(&self, key: &str) -> Hmac<Sha256> {
        let mac = Hmac::<Sha256>::new_from_slice(key.as_bytes()).expect("HMAC takes a key of any length");
        mac.chain_update(self.expiry_ms.to_le_bytes()).chain_update(&self.user)
    }
}
