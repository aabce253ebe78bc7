//! Files that are removed once nothing refers to them: not the manifest, a reader or a writer.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;

/// The files that wait to be removed. Clones share the list.
#[derive(Clone, Default)]
pub struct Trash {
    paths: Rc<RefCell<Vec<PathBuf>>>,
    is_closed: Rc<Cell<bool>>,
}

impl Trash {
    pub fn own(&self, path: PathBuf, number: u64) -> OwnedFile {
        OwnedFile { path, number, trash: self.clone() }
    }

    pub fn put(&self, path: PathBuf) {
        self.paths.borrow_mut().push(path);
    }

    /// The next file to remove. None is given once the vnode has closed.
    pub fn take(&self) -> Option<PathBuf> {
        self.paths.borrow_mut().pop().filter(|_| !self.is_closed.get())
    }

    /// A later vnode may take the folder, and give the same names to other files.
    pub fn close(&self) {
        self.is_closed.set(true);
    }
}

/// Goes to the trash when dropped. A vnode that closes drops its live files too, but never empties its trash again.
pub struct OwnedFile {
    pub path: PathBuf,
    /// Unique within the vnode.
    pub number: u64,
    trash: Trash,
}

impl OwnedFile {
    /// Whether its vnode has closed, so that the path may now be another file's.
    pub fn is_orphaned(&self) -> bool {
        self.trash.is_closed.get()
    }

    pub fn owner(&self) -> Owner {
        Owner(self.trash.is_closed.clone())
    }
}

/// The vnode that a file was opened for.
#[derive(Clone)]
pub struct Owner(Rc<Cell<bool>>);

impl PartialEq for Owner {
    fn eq(&self, other: &Self) -> bool {
        Rc::ptr_eq(&self.0, &other.0)
    }
}

impl Drop for OwnedFile {
    fn drop(&mut self) {
        self.trash.put(std::mem::take(&mut self.path));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_live_files_of_a_closed_vnode_are_not_removed() {
        let trash = Trash::default();
        let (dead, live) = (trash.own("dead".into(), 1), trash.own("live".into(), 2));
        drop(dead);
        assert_eq!(trash.take(), Some("dead".into()));
        trash.close();
        drop(live);
        assert_eq!(trash.take(), None);
    }
}
