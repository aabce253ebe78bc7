//! Removes the objects that no file of the node refers to.
//!
//! The objects are listed first and the files afterwards, so an object that is being uploaded always has its file seen.

use std::collections::BTreeSet;
use std::io;

use ahash::AHashSet;
use futures_util::{StreamExt, TryStreamExt, stream};
use tidemill_core::{DnodeId, Result, VgroupId};

use super::{ObjectTier, failed};
use crate::file::{Failed, Format, damaged, list_if_present, read_sealed};
use crate::segment::SegmentMeta;
use crate::version::Manifest;
use crate::{Resources, folders};

const REMOVALS_AT_ONCE: usize = 8;

/// Also removes all objects of the `dropped` nodes, which cannot do so themselves. Returns how many went. Nothing of this
/// node's goes unless each of the `hosted` vgroups has a sound manifest, since a disk that is away may come back.
pub async fn sweep(resources: &Resources, hosted: &BTreeSet<VgroupId>, dropped: &[DnodeId]) -> Result<usize> {
    let Some(tier) = resources.objects.get() else { return Ok(0) };
    let id_of = |name: &str| u64::from_str_radix(name.split_once('-').filter(|(id, _)| id.len() == 16)?.0, 16).ok();
    let mut unused: Vec<(u64, String)> =
        list(tier, tier.dnode).await?.into_iter().filter_map(|name| Some((id_of(&name)?, name))).collect();
    // One pass could miss a file that is linked into a folder which it has passed, and then removed from its own.
    for _ in 0..2 {
        let named = named_by_files(resources).await?;
        unused.retain(|(id, _)| !named.contains(id));
    }
    if !unused.is_empty() {
        let named = named_by_manifests(resources, hosted).await?;
        unused.retain(|(id, _)| !named.contains(id));
    }
    let mut keys: Vec<String> = unused.iter().map(|(_, name)| tier.key(name)).collect();
    for &dnode in dropped.iter().filter(|&&dnode| dnode != tier.dnode) {
        keys.extend(list(tier, dnode).await?.iter().map(|name| format!("{}/{name}", tier.folder_of(dnode))));
    }
    let remove = async |key: &String| match tier.store.remove(key).await {
        Err(cause) if cause.kind() != io::ErrorKind::NotFound => Err(failed("remove", key, &cause)),
        _ => Ok(()),
    };
    stream::iter(&keys).map(&remove).buffer_unordered(REMOVALS_AT_ONCE).try_collect::<()>().await?;
    Ok(keys.len())
}

async fn list(tier: &ObjectTier, dnode: DnodeId) -> Result<Vec<String>> {
    let folder = tier.folder_of(dnode);
    tier.store.list(&folder).await.map_err(|cause| failed("list", &folder, &cause))
}

/// Files and folders that were set aside as damaged count too.
async fn named_by_files(resources: &Resources) -> Result<AHashSet<u64>> {
    let (disk, mut ids) = (&*resources.disk, AHashSet::new());
    for dir in resources.settings.data_dirs.all() {
        for name in list_if_present(disk, &dir.vnodes()).await? {
            let folder = dir.vnodes().join(name);
            match disk.list(&folder).await {
                Err(cause) if matches!(cause.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) => {}
                names => {
                    ids.extend(names.or_cannot("list", &folder)?.iter().filter_map(|it| SegmentMeta::objects_in(it)))
                }
            }
        }
    }
    Ok(ids)
}

/// A file that has gone missing can be restored, but only while its objects are there.
async fn named_by_manifests(resources: &Resources, hosted: &BTreeSet<VgroupId>) -> Result<AHashSet<u64>> {
    let mut ids = AHashSet::new();
    for &vgroup in hosted {
        let path = folders::manifest_path(&resources.settings.data_dirs.primary().vnode(vgroup));
        let manifest: Option<Manifest> = read_sealed(&*resources.disk, &path, Format::MANIFEST).await?;
        let segments = manifest.ok_or_else(|| damaged(&path, "it is missing"))?.segments;
        ids.extend(segments.iter().filter_map(|segment| Some(segment.objects?.id)));
    }
    Ok(ids)
}
