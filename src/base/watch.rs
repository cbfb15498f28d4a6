//! Notices changed files by looking, since events are lost across bind mounts and renames.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::time::Duration;

/// How often to look. A change counts once it has held for [`STILL_LOOKS`] further looks.
pub const LOOK_EVERY: Duration = Duration::from_millis(500);
const STILL_LOOKS: u8 = 2;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fingerprint(u64);

impl Fingerprint {
    pub fn of(files: &[PathBuf]) -> Self {
        let mut hasher = DefaultHasher::new();
        for file in files {
            let facts =
                file.metadata().ok().map(|m| (m.ino(), m.size(), m.mtime(), m.mtime_nsec(), m.ctime(), m.ctime_nsec()));
            (file, facts).hash(&mut hasher);
        }
        Self(hasher.finish())
    }
}

pub struct Watch {
    applied: Fingerprint,
    seen: Fingerprint,
    still_looks: u8,
}

impl Watch {
    pub fn new(applied: Fingerprint) -> Self {
        Self { applied, seen: applied, still_looks: 0 }
    }

    pub fn is_changed(&self, now: Fingerprint) -> bool {
        now != self.applied
    }

    /// `true` once for each change that has come to rest.
    pub fn has_settled_change(&mut self, now: Fingerprint) -> bool {
        self.still_looks =
            if std::mem::replace(&mut self.seen, now) == now { self.still_looks.saturating_add(1) } else { 0 };
        self.still_looks >= STILL_LOOKS && std::mem::replace(&mut self.applied, now) != now
    }
}

/// Whether some process has the file open for writing, as far as the kernel will tell us. A read
/// lease is granted only on a file that nobody is writing.
pub fn is_being_written(file: &std::path::Path) -> bool {
    super::text::open_without_waiting(file).is_ok_and(|file| super::system::is_open_for_writing(&file))
}
