//! What one backup consists of. These types are a stored format: see `docs/formats/backup.md` before changing one.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use tidemill_core::VgroupId;
use tidemill_server::backup::Definitions;

const MAGIC: &str = "tidemill-backup";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Manifest {
    pub started_nanos: i64,
    /// The databases that were asked for, in order of name. None stands for all.
    pub selection: Vec<String>,
    pub definitions: Definitions,
    /// By the name of their database.
    pub vgroups: BTreeMap<String, Vec<Vgroup>>,
}

#[derive(Serialize, Deserialize)]
pub struct Vgroup {
    pub id: VgroupId,
    pub tables: Vec<Piece>,
    pub slices: Vec<Slice>,
}

#[derive(Serialize, Deserialize)]
pub struct Slice {
    pub level: u32,
    pub file_set: i64,
    pub fingerprint: Option<String>,
    pub pieces: Vec<Piece>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Piece {
    pub sha256: String,
    pub bytes: u64,
}

pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

pub fn sha256(bytes: &[u8]) -> String {
    hex(&Sha256::digest(bytes))
}

pub fn is_sha256(text: &str) -> bool {
    text.len() == 64 && text.bytes().all(|byte| matches!(byte, b'0'..=b'9' | b'a'..=b'f'))
}

impl Manifest {
    pub fn slices(&self) -> impl Iterator<Item = &Slice> {
        self.vgroups.values().flatten().flat_map(|vgroup| &vgroup.slices)
    }

    pub fn pieces(&self) -> impl Iterator<Item = &Piece> {
        let tables = self.vgroups.values().flatten().flat_map(|vgroup| &vgroup.tables);
        tables.chain(self.slices().flat_map(|slice| &slice.pieces))
    }

    pub fn size_bytes(&self) -> u64 {
        self.pieces().map(|piece| piece.bytes).sum()
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let body = serde_json::to_vec(self).expect("our own types are valid JSON");
        [format!("{MAGIC} {VERSION} {}\n", sha256(&body)).into_bytes(), body].concat()
    }

    /// The error completes "the manifest ...".
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, String> {
        let mut parts = bytes.splitn(2, |&byte| byte == b'\n');
        let (heading, body) = (String::from_utf8_lossy(parts.next().unwrap_or_default()), parts.next());
        let [MAGIC, version, sum] = heading.split(' ').collect::<Vec<_>>()[..] else {
            return Err("is damaged: its first line is not a backup's".to_owned());
        };
        if version != VERSION.to_string() {
            return Err(format!("has format {version:.10}, and this build reads {VERSION}: it needs a newer tidemill"));
        }
        let body = body.filter(|body| sha256(body) == sum).ok_or("is damaged: its checksum is wrong")?;
        let manifest: Self = serde_json::from_slice(body).map_err(|cause| format!("is malformed: {cause}"))?;
        let mut databases = manifest.definitions.databases.iter();
        let is_whole = databases.all(|it| manifest.vgroups.contains_key(&it.name) && !it.vgroups.is_empty());
        if !is_whole || !manifest.pieces().all(|piece| is_sha256(&piece.sha256)) {
            return Err("is malformed: its databases or pieces are not what a backup has".to_owned());
        }
        Ok(manifest)
    }
}
