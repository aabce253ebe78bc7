//! Serves the web console.
//!
//! Invariant: every file goes out under the console's Content-Security-Policy.

use hyper::header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, HeaderValue, X_CONTENT_TYPE_OPTIONS};
use tidemill_console::File;

use super::reply::{Body, Reply};

pub fn serve(file: File) -> Reply {
    let mut reply = Reply::new(Body::whole(file.text));
    let headers = [
        (CONTENT_TYPE, file.content_type),
        (CONTENT_SECURITY_POLICY, tidemill_console::CONTENT_SECURITY_POLICY),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
        // An upgraded node must not be driven by the old scripts.
        (CACHE_CONTROL, "no-cache"),
    ];
    reply.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    reply
}
