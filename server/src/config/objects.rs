//! The settings of object storage. Nothing is looked up or guessed: the endpoint, the bucket and both keys are given.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

use hyper::Uri;
use tidemill_net::tls::Trust;

use super::ConfigError;
use crate::objects::{Bucket, BucketSettings};

const TIMEOUT_SECONDS: u64 = 30;
const TIMEOUT_SECONDS_MAX: u64 = 3600;

#[derive(Clone, Default, PartialEq)]
pub struct GivenObjects {
    pub endpoint: Option<String>,
    pub bucket: Option<String>,
    pub prefix: Option<String>,
    pub region: Option<String>,
    pub access_key: Option<String>,
    pub secret_key: Option<String>,
    pub authorities: Option<PathBuf>,
    pub timeout_seconds: Option<u64>,
}

impl fmt::Debug for GivenObjects {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("GivenObjects").field("bucket", &self.bucket).finish_non_exhaustive()
    }
}

impl GivenObjects {
    pub(super) fn or(self, file: Self) -> Self {
        Self {
            endpoint: given(self.endpoint).or(file.endpoint),
            bucket: given(self.bucket).or(file.bucket),
            prefix: given(self.prefix).or(file.prefix),
            region: given(self.region).or(file.region),
            access_key: given(self.access_key).or(file.access_key),
            secret_key: given(self.secret_key).or(file.secret_key),
            authorities: self.authorities.or(file.authorities),
            timeout_seconds: self.timeout_seconds.or(file.timeout_seconds),
        }
    }

    /// `None` if nothing was given.
    pub fn resolve(self) -> Result<Option<Bucket>, ConfigError> {
        let open = |settings| Bucket::open(settings).map_err(|cause| format!("cannot start its client: {cause}"));
        let bucket = self.settings().and_then(|settings| settings.map(open).transpose());
        bucket.map_err(|cause| ConfigError(format!("object storage: {cause}")))
    }

    fn settings(self) -> Result<Option<BucketSettings>, String> {
        let has_details = [&self.prefix, &self.region].into_iter().any(|text| given(text.clone()).is_some())
            || self.authorities.is_some()
            || self.timeout_seconds.is_some();
        let needed = [self.endpoint, self.bucket, self.access_key, self.secret_key].map(given);
        let [Some(endpoint), Some(bucket), Some(access_key), Some(secret_key)] = needed else {
            let names = ["--object-endpoint", "--object-bucket", "--object-access-key", "TIDEMILL_OBJECT_SECRET_KEY"];
            let missing: Vec<&str> = (0..names.len()).filter(|&at| needed[at].is_none()).map(|at| names[at]).collect();
            let is_unused = missing == names && !has_details;
            return if is_unused { Ok(None) } else { Err(format!("give {} as well", missing.join(" and "))) };
        };
        let (endpoint, has_tls) = read_endpoint(&endpoint)?;
        let prefix = given(self.prefix).unwrap_or_default().trim_matches('/').to_owned();
        let region = given(self.region).unwrap_or_else(|| "us-east-1".to_owned());
        let folders = prefix.split('/').filter(|_| !prefix.is_empty()).map(|folder| ("prefix", folder));
        for (what, name) in folders.chain([("bucket", &*bucket), ("region", &region)]) {
            let is_plain = name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
            if !is_plain || name.trim_matches('.').is_empty() {
                return Err(format!("--object-{what} takes a name of letters, digits, `-`, `_` and `.`"));
            }
        }
        if !access_key.bytes().all(|byte| byte.is_ascii_graphic()) {
            return Err("--object-access-key has a space or a character that is not ASCII; copy it again".to_owned());
        }
        let timeout = match self.timeout_seconds.unwrap_or(TIMEOUT_SECONDS) {
            seconds @ 1..=TIMEOUT_SECONDS_MAX => Duration::from_secs(seconds),
            other => return Err(format!("--object-timeout is {other}; give 1 to {TIMEOUT_SECONDS_MAX} seconds")),
        };
        if self.authorities.is_some() && !has_tls {
            return Err("--object-ca is for an endpoint that starts with https://".to_owned());
        }
        let trust = Trust::from_flags(has_tls, self.authorities.as_deref());
        let trust = trust.map_err(|error| error.message.replace("--tls-ca", "--object-ca"))?;
        Ok(Some(BucketSettings { endpoint, bucket, prefix, region, access_key, secret_key, trust, timeout }))
    }
}

/// A variable that is set to nothing counts as not set, and a pasted value loses the line end that came with it.
fn given(text: Option<String>) -> Option<String> {
    text.map(|text| text.trim().to_owned()).filter(|text| !text.is_empty())
}

/// Also whether it has TLS. The error does not repeat the text, which may hold a password.
fn read_endpoint(text: &str) -> Result<(String, bool), String> {
    let read = |uri: Uri| {
        let (scheme, authority) = (uri.scheme_str()?.to_ascii_lowercase(), uri.authority()?);
        let is_bare = uri.path() == "/" && uri.query().is_none() && !authority.as_str().contains('@');
        let has_sound_port = authority.port_u16().is_some() || authority.as_str() == authority.host();
        (is_bare && has_sound_port && !authority.host().is_empty() && matches!(&*scheme, "http" | "https"))
            .then(|| (format!("{scheme}://{}", authority.as_str().to_ascii_lowercase()), scheme == "https"))
    };
    text.parse().ok().and_then(read).ok_or_else(|| {
        "--object-endpoint takes http:// or https://, a host and perhaps a port, without the bucket or a login"
            .to_owned()
    })
}

/// The keys are not among them.
pub(super) fn variables(bucket: Option<&Bucket>) -> [(&'static str, String); 5] {
    let show = |of: fn(&BucketSettings) -> String| bucket.map_or_else(String::new, |bucket| of(&bucket.settings));
    [
        ("objectEndpoint", show(|settings| settings.endpoint.clone())),
        ("objectBucket", show(|settings| settings.bucket.clone())),
        ("objectPrefix", show(|settings| settings.prefix.clone())),
        ("objectRegion", show(|settings| settings.region.clone())),
        ("objectTimeout", show(|settings| settings.timeout.as_secs().to_string())),
    ]
}

#[cfg(test)]
mod tests {
    use super::*;

    fn complete() -> GivenObjects {
        GivenObjects {
            endpoint: Some("HTTP://127.0.0.1:9000/".to_owned()),
            bucket: Some("cold".to_owned()),
            prefix: Some("/plant/one/".to_owned()),
            access_key: Some("key".to_owned()),
            secret_key: Some("hidden\n".to_owned()),
            ..GivenObjects::default()
        }
    }

    #[test]
    fn settings_are_tidied_and_never_completed_by_guessing() {
        let BucketSettings { endpoint, prefix, secret_key, .. } = complete().settings().unwrap().unwrap();
        assert_eq!([endpoint, prefix, secret_key], ["http://127.0.0.1:9000", "plant/one", "hidden"]);
        assert!(GivenObjects { bucket: Some(String::new()), ..GivenObjects::default() }.settings().unwrap().is_none());
        let text = |text: &str| Some(text.to_owned());
        for (wrong, cause) in [
            (GivenObjects { endpoint: None, ..complete() }, "give --object-endpoint as well"),
            (GivenObjects { prefix: text("cold"), ..GivenObjects::default() }, "give --object-endpoint and"),
            (GivenObjects { access_key: None, secret_key: text(""), ..complete() }, "and TIDEMILL_OBJECT_SECRET_KEY"),
            (GivenObjects { endpoint: text("127.0.0.1:9000"), ..complete() }, "takes http://"),
            (GivenObjects { endpoint: text("http://key:hidden@127.0.0.1"), ..complete() }, "takes http://"),
            (GivenObjects { endpoint: text("http://127.0.0.1/cold"), ..complete() }, "without the bucket"),
            (GivenObjects { endpoint: text("http://127.0.0.1:99999"), ..complete() }, "takes http://"),
            (GivenObjects { bucket: text("s3://cold"), ..complete() }, "--object-bucket takes"),
            (GivenObjects { prefix: text("a/../b"), ..complete() }, "--object-prefix takes"),
            (GivenObjects { timeout_seconds: Some(0), ..complete() }, "give 1 to"),
        ] {
            let shown = format!("{wrong:?}");
            let error = wrong.settings().err().expect(cause);
            assert!(error.contains(cause) && !(error.clone() + &shown).contains("hidden"), "{error}");
        }
    }
}
