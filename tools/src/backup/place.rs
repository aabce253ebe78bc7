//! Where backups are kept: a folder, or a folder of an S3 bucket.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use futures_lite::future::block_on;
use tidemill_server::config::GivenObjects;
use tidemill_server::objects::Bucket;
use tidemill_storage::objects::ObjectStore;

use super::Result;

/// No file of a backup is larger.
pub const FILE_BYTES_MAX: u64 = 1 << 30;
/// Most pieces take one request, and no answer is longer than the client accepts.
const RANGE_BYTES: u64 = 6 << 20;

/// Files by key, such as `pieces/ab/abcd`.
pub trait Place {
    /// Atomic and durable.
    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()>;

    fn get(&self, key: &str) -> io::Result<Vec<u8>>;

    fn remove(&self, key: &str) -> io::Result<()>;

    /// The rest of each key that starts with the folder and a slash.
    fn list(&self, folder: &str) -> io::Result<Vec<String>>;
}

#[derive(clap::Args)]
pub struct PlaceFlags {
    /// A folder, or s3://BUCKET/PREFIX
    #[arg(value_name = "PLACE")]
    pub place: PathBuf,
    /// The S3 service, such as https://s3.example.com. Set TIDEMILL_OBJECT_SECRET_KEY as well [default: $TIDEMILL_OBJECT_ENDPOINT]
    #[arg(long, value_name = "URL", help_heading = OBJECTS)]
    object_endpoint: Option<String>,
    /// The id of the access key [default: $TIDEMILL_OBJECT_ACCESS_KEY]
    #[arg(long, value_name = "ID", help_heading = OBJECTS)]
    object_access_key: Option<String>,
    /// The region that requests are signed for [default: $TIDEMILL_OBJECT_REGION, else us-east-1]
    #[arg(long, value_name = "NAME", help_heading = OBJECTS)]
    object_region: Option<String>,
    /// The authorities that sign the service's certificate, in PEM [default: $TIDEMILL_OBJECT_CA, else the machine's]
    #[arg(long, value_name = "FILE", help_heading = OBJECTS)]
    object_ca: Option<PathBuf>,
    /// How long a request may take [default: 30]
    #[arg(long, value_name = "SECONDS", help_heading = OBJECTS)]
    object_timeout: Option<u64>,
}

const OBJECTS: &str = "Object storage";

impl PlaceFlags {
    /// For writing, a folder is created, and locked against other writers.
    pub fn open(self, writes: bool) -> Result<Box<dyn Place>> {
        let given = GivenObjects {
            endpoint: self.object_endpoint,
            access_key: self.object_access_key,
            region: self.object_region,
            authorities: self.object_ca,
            timeout_seconds: self.object_timeout,
            ..GivenObjects::default()
        };
        match self.place.to_str().and_then(|place| place.split_once("://")) {
            Some((scheme, path)) if scheme.eq_ignore_ascii_case("s3") => Ok(Box::new(open_bucket(path, given)?)),
            Some(_) => Err("backups are kept in a folder or in s3://BUCKET/PREFIX, and at no other address".into()),
            None if given != GivenObjects::default() => {
                Err("the --object flags are for a place that starts with s3://; leave them out for a folder".into())
            }
            None => Ok(Box::new(Folder::open(self.place, writes)?)),
        }
    }
}

fn open_bucket(path: &str, given: GivenObjects) -> Result<Bucket> {
    let (bucket, prefix) = path.split_once('/').unwrap_or((path, ""));
    let variable = |name: &str| std::env::var(format!("TIDEMILL_OBJECT_{name}")).ok().filter(|it| !it.is_empty());
    let given = GivenObjects {
        bucket: Some(bucket.to_owned()),
        prefix: Some(prefix.to_owned()),
        endpoint: given.endpoint.or(variable("ENDPOINT")),
        access_key: given.access_key.or(variable("ACCESS_KEY")),
        secret_key: variable("SECRET_KEY"),
        region: given.region.or(variable("REGION")),
        authorities: given.authorities.or(variable("CA").map(PathBuf::from)),
        ..given
    };
    let in_our_words = |message: String| {
        message.replace("--object-bucket", "the BUCKET of s3://BUCKET/PREFIX").replace("--object-prefix", "the PREFIX")
    };
    let bucket = given.resolve().map_err(|cause| in_our_words(cause.to_string()))?;
    bucket.ok_or_else(|| "name the bucket, as in s3://BUCKET/PREFIX".into())
}

impl Place for Bucket {
    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        block_on(ObjectStore::put(self, key, bytes))
    }

    fn get(&self, key: &str) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        loop {
            // Each range takes the last byte again, since one that starts at the object's end is refused.
            bytes.pop();
            let start = bytes.len() as u64;
            bytes.extend(block_on(ObjectStore::get(self, key, start..start + RANGE_BYTES))?);
            if (bytes.len() as u64) < start + RANGE_BYTES || bytes.len() as u64 > FILE_BYTES_MAX {
                return Ok(bytes);
            }
        }
    }

    fn remove(&self, key: &str) -> io::Result<()> {
        block_on(ObjectStore::remove(self, key))
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        block_on(ObjectStore::list(self, folder))
    }
}

/// Only its owner may read what it makes, since a backup has every row and the hashes of passwords.
struct Folder {
    path: PathBuf,
    _lock: Option<File>,
}

impl Folder {
    fn open(path: PathBuf, writes: bool) -> Result<Self> {
        let shown = path.display();
        if !writes {
            path.read_dir().map_err(|fault| format!("cannot read the folder {shown}: {fault}"))?;
            return Ok(Self { path, _lock: None });
        }
        let lock = create_folder(&path).and_then(|()| create_file(&path.join("tidemill.lock")));
        let lock = lock.map_err(|fault| format!("cannot write to the folder {shown}: {fault}"))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { path, _lock: Some(lock) }),
            Err(TryLockError::WouldBlock) => Err(format!("another backup is writing to {shown}; wait for it").into()),
            Err(TryLockError::Error(fault)) => Err(format!("cannot lock the folder {shown}: {fault}").into()),
        }
    }
}

impl Place for Folder {
    fn put(&self, key: &str, bytes: Vec<u8>) -> io::Result<()> {
        let (path, staged) = (self.path.join(key), self.path.join("tidemill.staged"));
        let mut file = create_file(&staged)?;
        file.write_all(&bytes).and_then(|()| file.sync_all())?;
        create_folder(parent_of(&path))?;
        fs::rename(staged, &path)?;
        File::open(parent_of(&path))?.sync_all()
    }

    fn get(&self, key: &str) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::new();
        File::open(self.path.join(key))?.take(FILE_BYTES_MAX).read_to_end(&mut bytes).map(|_| bytes)
    }

    fn remove(&self, key: &str) -> io::Result<()> {
        let path = self.path.join(key);
        fs::remove_file(&path).and_then(|()| File::open(parent_of(&path))?.sync_all())
    }

    fn list(&self, folder: &str) -> io::Result<Vec<String>> {
        let entries = match self.path.join(folder).read_dir() {
            Err(fault) if fault.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries?,
        };
        let mut keys = Vec::new();
        for entry in entries {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            match entry.file_type()?.is_dir() {
                true => {
                    keys.extend(self.list(&format!("{folder}/{name}"))?.iter().map(|rest| format!("{name}/{rest}")))
                }
                false => keys.push(name),
            }
        }
        Ok(keys)
    }
}

fn parent_of(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

fn create_file(path: &Path) -> io::Result<File> {
    File::options().write(true).create(true).truncate(true).mode(0o600).open(path)
}

/// With those above it, durably.
fn create_folder(path: &Path) -> io::Result<()> {
    if path.try_exists()? {
        return Ok(());
    }
    create_folder(parent_of(path))?;
    DirBuilder::new().mode(0o700).create(path)?;
    File::open(parent_of(path))?.sync_all()
}
