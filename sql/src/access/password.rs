//! Slow hashes, on a thread of their own.
//!
//! Invariant: no core computes one, and a password that was right once is not hashed again.

use std::io;

use ahash::AHashMap;
use argon2::password_hash::try_generate_salt;
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use sha2::{Digest, Sha256};
use tidemill_core::{Result, bail, error};

const CHARACTERS_MIN: usize = 8;
const CHARACTERS_MAX: usize = 255;
/// Logins beyond these wait to join the queue, which costs nothing more than their connections do.
const JOBS_QUEUED_MAX: usize = 64;
/// Beyond this the thread forgets which passwords were right, and starts afresh.
const REMEMBERED_MAX: usize = 1 << 14;

/// A quick digest under a key that never leaves the process. Comparing two tells nothing about either's text.
pub type Fingerprint = [u8; 32];

/// For each hash, the password that matched it or else the last that did not, and which of the two it is.
type Remembered = AHashMap<String, (Fingerprint, bool)>;
type Job = Box<dyn FnOnce(&mut Remembered) + Send>;

/// A handle on the hashing thread, which ends with the last one.
#[derive(Clone)]
pub struct Hasher {
    jobs: flume::Sender<Job>,
    key: [u8; 16],
}

impl Hasher {
    /// Call it from a thread that is not pinned, since the new one inherits the pinning.
    pub fn start() -> io::Result<Self> {
        let key = try_generate_salt().map_err(|cause| io::Error::other(cause.to_string()))?;
        let (jobs, queue) = flume::bounded::<Job>(JOBS_QUEUED_MAX);
        std::thread::Builder::new().name("passwords".to_owned()).spawn(move || {
            let mut remembered = Remembered::new();
            queue.into_iter().for_each(|job| job(&mut remembered));
        })?;
        Ok(Self { jobs, key })
    }

    pub fn fingerprint(&self, scope: &str, password: &str) -> Fingerprint {
        let digest = Sha256::new().chain_update(self.key).chain_update(scope.len().to_le_bytes());
        digest.chain_update(scope).chain_update(password).finalize().into()
    }

    /// Argon2id at its crate's default costs. The salt is random unless one is given.
    pub(super) async fn hash(&self, password: &str, salt: Option<Vec<u8>>) -> Result<String> {
        let password = password.to_owned();
        let hashing = self.run(move |_| match salt {
            Some(salt) => Argon2::default().hash_password_with_salt(password.as_bytes(), &salt),
            None => Argon2::default().hash_password(password.as_bytes()),
        });
        let hash = hashing.await?.map_err(|cause| error!(INTERNAL, "cannot hash the password: {cause}"))?;
        Ok(hash.to_string())
    }

    pub(super) async fn matches(&self, password: &str, hash: &str) -> Result<bool> {
        if password.chars().count() > CHARACTERS_MAX {
            return Ok(false);
        }
        let (fingerprint, password, hash) = (self.fingerprint(hash, password), password.to_owned(), hash.to_owned());
        self.run(move |remembered| {
            match remembered.get(&hash) {
                Some(&(known, is_right)) if is_right || known == fingerprint => {
                    return is_right && known == fingerprint;
                }
                None if remembered.len() == REMEMBERED_MAX => remembered.clear(),
                _ => {}
            }
            let is_right = Argon2::default().verify_password(password.as_bytes(), hash.as_str()).is_ok();
            remembered.insert(hash, (fingerprint, is_right));
            is_right
        })
        .await
    }

    /// Work that nobody waits for any more is skipped.
    async fn run<T: Send + 'static>(&self, work: impl FnOnce(&mut Remembered) -> T + Send + 'static) -> Result<T> {
        let (sender, outcome) = flume::bounded(1);
        let job = move |remembered: &mut Remembered| {
            if !sender.is_disconnected() {
                sender.send(work(remembered)).ok();
            }
        };
        self.jobs.send_async(Box::new(job)).await.ok();
        outcome.recv_async().await.map_err(|_| error!(INTERNAL, "the thread that hashes passwords has ended"))
    }
}

/// TDengine's rules, except that any character is allowed.
pub(super) fn check_strength(password: &str) -> Result<()> {
    let class = |character: char| match character {
        _ if character.is_uppercase() => 0,
        _ if character.is_alphabetic() => 1,
        _ if character.is_numeric() => 2,
        _ => 3,
    };
    let classes = password.chars().fold(0_u8, |seen, character| seen | 1 << class(character)).count_ones();
    match password.chars().count() {
        ..CHARACTERS_MIN => bail!(PASSWORD_TOO_SHORT, "a password needs at least {CHARACTERS_MIN} characters"),
        length if length > CHARACTERS_MAX => {
            bail!(PASSWORD_TOO_LONG, "a password has at most {CHARACTERS_MAX} characters")
        }
        _ if classes < 3 => {
            bail!(PASSWORD_TOO_WEAK, "a password needs three of: capitals, small letters, digits and other characters")
        }
        _ => Ok(()),
    }
}
