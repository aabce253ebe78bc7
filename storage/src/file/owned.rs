//! Files that are removed once nothing refers to them: not the manifest, a reader or a writer.

use std::cell::RefCell;
use std::path::PathBuf;
use std::rc::Rc;

/// The files that wait to be removed. Clones share the list.
#[derive(Clone, Default)]
pub struct Trash(Rc<RefCell<Vec<PathBuf>>>);

impl Trash {
    pub fn own(&self, path: PathBuf, number: u64) -> OwnedFile {
        OwnedFile { path, number, trash: self.clone() }
    }

    pub fn put(&self, path: PathBuf) {
        self.0.borrow_mut().push(path);
    }

    pub fn take(&self) -> Vec<PathBuf> {
        self.0.take()
    }
}

/// Goes to the trash when dropped. A vnode that closes drops its live files too, but never empties its trash again.
pub struct OwnedFile {
    pub path: PathBuf,
    /// Unique within the vnode.
    pub number: u64,
    trash: Trash,
}

impl Drop for OwnedFile {
    fn drop(&mut self) {
        self.trash.put(std::mem::take(&mut self.path));
    }
}
