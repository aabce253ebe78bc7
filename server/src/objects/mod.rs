//! An S3 bucket as storage's [`ObjectStore`].
//!
//! Invariant: the configured endpoint is the only host that is ever asked, and the configured keys are the only ones
//! that are used. Requests run on one helper thread with a runtime of its own; the cores only wait for their answers.

mod transport;

use std::io;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use async_trait::async_trait;
use futures_util::{TryFutureExt, TryStreamExt};
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::path::Path;
use object_store::{BackoffConfig, ObjectStore as _, ObjectStoreExt, RetryConfig};
use tidemill_core::DnodeId;
use tidemill_net::tls::Trust;
use tidemill_storage::Resources;
use tidemill_storage::objects::{ObjectStore, ObjectTier};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use transport::Transport;

/// Of the whole node.
const REQUESTS_AT_ONCE: usize = 32;
const RETRIES_MAX: usize = 3;
const CAUSE_BYTES_MAX: usize = 200;

pub struct BucketSettings {
    pub endpoint: String,
    pub bucket: String,
    /// Empty, or without a slash at either end.
    pub prefix: String,
    pub region: String,
    pub access_key: String,
    pub secret_key: String,
    /// `None` for an endpoint without TLS.
    pub trust: Option<Trust>,
    /// For each request. None is tried again after this long either.
    pub timeout: Duration,
}

/// Clones share one client and its thread.
#[derive(Clone)]
pub struct Bucket {
    pub settings: Arc<BucketSettings>,
    client: AmazonS3,
    runtime: Handle,
    requests: Arc<Semaphore>,
    has_garbage: Arc<AtomicBool>,
}

impl Bucket {
    /// Sends nothing, so a node starts during an outage too.
    pub fn open(settings: BucketSettings) -> io::Result<Self> {
        let BucketSettings { endpoint, bucket, region, access_key, secret_key, trust, timeout, .. } = &settings;
        let retry =
            RetryConfig { backoff: BackoffConfig::default(), max_retries: RETRIES_MAX, retry_timeout: *timeout };
        let client = AmazonS3Builder::new()
            .with_endpoint(endpoint)
            .with_bucket_name(bucket)
            .with_region(region)
            .with_access_key_id(access_key)
            .with_secret_access_key(secret_key)
            .with_http_connector(Transport::new(trust.as_ref(), *timeout))
            .with_retry(retry)
            // Not every compatible store has it.
            .with_disable_bulk_delete(true)
            .build()
            .map_err(explain)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_io().enable_time().build()?;
        let handle = runtime.handle().clone();
        std::thread::Builder::new()
            .name("objects".to_owned())
            .spawn(move || runtime.block_on(std::future::pending::<()>()))?;
        let (requests, has_garbage) = (Semaphore::new(REQUESTS_AT_ONCE).into(), AtomicBool::new(true).into());
        Ok(Self { settings: settings.into(), client, runtime: handle, requests, has_garbage })
    }

    /// Makes it the coldest tier of one core's vnodes.
    pub fn attach(&self, resources: &Resources, cluster_id: i64, dnode: DnodeId) {
        resources
            .objects
            .get_or_init(|| ObjectTier::new(Box::new(self.clone()), cluster_id, dnode, self.has_garbage.clone()));
    }

    /// Runs a request on the helper thread. Dropping the future cancels it.
    async fn run<T: Send + 'static, F>(&self, key: &str, request: impl FnOnce(AmazonS3, Path) -> F) -> io::Result<T>
    where
        F: Future<Output = object_store::Result<T>> + Send + 'static,
    {
        let request = request(self.client.clone(), Path::from(format!("{}/{key}", self.settings.prefix)));
        let (requests, patience) = (self.requests.clone(), self.settings.timeout);
        let ((answer, answered), (_interested, interest)) = (flume::bounded(1), flume::bounded::<()>(0));
        let work = async move {
            let outcome = match tokio::time::timeout(patience, requests.acquire()).await {
                Ok(_permit) => request.await.map_err(explain),
                Err(_) => Err(io::Error::other(format!("{REQUESTS_AT_ONCE} earlier requests are still under way"))),
            };
            answer.send(outcome).ok();
        };
        self.runtime.spawn(futures_lite::future::or(work, async move { interest.recv_async().await.unwrap_or(()) }));
        answered.recv_async().await.unwrap_or_else(|_| Err(io::Error::other("the client hit a bug; please report it")))
    }
}

#[async_trait(?Send)]
impl ObjectStore for Bucket {
    async fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        self.run(key, |client, path| async move { client.put(&path, bytes.into()).await.map(drop) }).await
    }

    async fn get(&self, key: &str, bytes: Range<u64>) -> io::Result<Vec<u8>> {
        self.run(key, |client, path| async move { client.get_range(&path, bytes).map_ok(Vec::from).await }).await
    }

    async fn remove(&self, key: &str) -> io::Result<()> {
        self.run(key, |client, path| async move { client.delete(&path).await }).await
    }

    async fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let list = |client: AmazonS3, path: Path| {
            let start = format!("{path}/");
            let name = move |object: object_store::ObjectMeta| {
                std::future::ready(Ok(object.location.as_ref().strip_prefix(&start).map(str::to_owned)))
            };
            client.list(Some(&path)).try_filter_map(name).try_collect()
        };
        self.run(folder, list).await
    }
}

/// Users see this, so of a server's answer it keeps only the code: the rest may repeat the request and its signature.
fn explain(error: object_store::Error) -> io::Error {
    let chain = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
    let innermost = chain.last().map(ToString::to_string).unwrap_or_default();
    let code = innermost.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
    let cause = match code {
        Some((code, _)) => format!("the server answers {code}"),
        None => innermost.split(['<', '\n']).next().unwrap_or_default().trim_end_matches([':', ' ']).to_owned(),
    };
    let is_missing = matches!(error, object_store::Error::NotFound { .. });
    let kind = if is_missing { io::ErrorKind::NotFound } else { io::ErrorKind::Other };
    io::Error::new(kind, &cause[..cause.floor_char_boundary(CAUSE_BYTES_MAX)])
}
