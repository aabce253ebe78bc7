//! HTTP for the S3 client. Unlike that crate's own, it follows no redirect and heeds no proxy in the environment.

use std::io;
use std::time::Duration;

use async_trait::async_trait;
use http_body_util::{BodyExt, Limited};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::client::legacy::Client;
use hyper_util::client::legacy::connect::HttpConnector as TcpConnector;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpRequestBody, HttpResponse, HttpService,
};
use rustls::{ClientConfig, RootCertStore};
use tidemill_net::tls::{Trust, provider};

/// Twice an object, and many times a page of a listing.
const ANSWER_BYTES_MAX: usize = 8 << 20;
/// Below the time after which stores close an idle connection themselves.
const IDLE_MAX: Duration = Duration::from_secs(15);

#[derive(Debug, Clone)]
pub struct Transport {
    client: Client<HttpsConnector<TcpConnector>, HttpRequestBody>,
    timeout: Duration,
}

impl Transport {
    pub fn new(trust: Option<&Trust>, timeout: Duration) -> Self {
        let trusting_nobody = || {
            let builder = ClientConfig::builder_with_provider(provider()).with_safe_default_protocol_versions();
            let builder = builder.expect("ring has every default version");
            builder.with_root_certificates(RootCertStore::empty()).with_no_client_auth()
        };
        let tls = trust.map_or_else(trusting_nobody, |trust| ClientConfig::clone(&trust.config()));
        let mut tcp = TcpConnector::new();
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        let connector =
            HttpsConnectorBuilder::new().with_tls_config(tls).https_or_http().enable_http1().wrap_connector(tcp);
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_MAX)
            .build(connector);
        Self { client, timeout }
    }

    /// Reads the whole answer, so that one which breaks off is tried again. All of our requests can be repeated.
    async fn exchange(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let answer =
            self.client.request(request).await.map_err(|cause| HttpError::new(HttpErrorKind::Request, cause))?;
        let (head, body) = answer.into_parts();
        let body = Limited::new(body, ANSWER_BYTES_MAX).collect().await;
        let body = body.map_err(|cause| HttpError::new_boxed(HttpErrorKind::Request, cause))?;
        Ok(HttpResponse::from_parts(head, body.to_bytes().into()))
    }
}

#[async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        tokio::time::timeout(self.timeout, self.exchange(request)).await.unwrap_or_else(|_| {
            let cause = io::Error::other(format!("no answer came within {} s", self.timeout.as_secs()));
            Err(HttpError::new(HttpErrorKind::Timeout, cause))
        })
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}
