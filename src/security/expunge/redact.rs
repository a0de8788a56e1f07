//! Decides what is left of the records that tell of selected inodes or have their names.

use rustc_hash::FxHashSet;

use super::selection::Selection;
use super::survey::{Survey, nested_identity};
use crate::format::{
    Cif, CifId, Family, FileKind, InodeNumber, Named, Record, SaveRecord, StoreRecord, Target,
    View, decode, encode,
};
use crate::fs::acl::ACCESS as ACCESS_ACL;
use crate::fs::{names, xattrs};

/// The families whose keys start with the number of an inode that the record is about.
const KEYED_BY_INODE: [Family; 9] = [
    Family::ORPHAN,
    Family::SUCCESSOR,
    Family::INCLUDER,
    Family::CHECKPOINTED,
    Family::UNRECOVERABLE,
    Family::STORED_VIEW,
    Family::STORED_FIELD,
    Family::WANTED,
    Family::RESERVED,
];

/// What a part of an index loses.
#[derive(Debug, Clone, Default)]
pub(super) struct Dropped {
    pub entries: u64,
    pub links: u32,
    /// The kept directories whose names it loses, and which need new ones.
    pub nameless: Vec<Target>,
}

impl Dropped {
    pub fn add(&mut self, other: Self) {
        self.entries += other.entries;
        self.links += other.links;
        self.nameless.extend(other.nameless);
    }
}

/// Takes a selection out of records.
pub(super) struct Redactor<'a> {
    selection: &'a Selection,
    gone_entries: FxHashSet<CifId>,
}

impl<'a> Redactor<'a> {
    pub fn new(survey: &Survey, selection: &'a Selection) -> Self {
        let mut gone_entries = FxHashSet::default();
        for (&entry, &id) in &survey.entry_ids {
            if selection.gone.contains(entry) {
                gone_entries.insert(id);
            }
        }
        Self {
            selection,
            gone_entries,
        }
    }

    /// What is left of some of `holder`'s records and what they lose, or `None` if they all stay as
    /// they are.
    pub fn redact(
        &self,
        holder: InodeNumber,
        records: &[Record],
    ) -> Option<(Vec<Record>, Dropped)> {
        let mut dropped = Dropped::default();
        let mut left = Vec::new();
        for record in records {
            left.extend(self.record(holder, record, &mut dropped));
        }

        if left == records {
            return None;
        }
        Some((left, dropped))
    }

    /// What is left of one of `holder`'s records.
    fn record(
        &self,
        holder: InodeNumber,
        record: &Record,
        dropped: &mut Dropped,
    ) -> Option<Record> {
        if record.key.family == Family::ENTRY {
            return self.directory_entry(record, dropped);
        }
        if self.is_about_what_goes(record) {
            dropped.links += u32::from(record.key.family == Family::INCLUDER);
            return None;
        }

        let value = self
            .without_references(record)
            .map_or_else(|| record.value.clone(), Into::into);
        let record = Record {
            key: record.key,
            value,
        };
        if self.selection.kept.contains(holder) {
            bare(record)
        } else {
            Some(record)
        }
    }

    fn directory_entry(&self, record: &Record, dropped: &mut Dropped) -> Option<Record> {
        let Ok(Named { value: target, .. }) =
            decode::<Named<'_, Target>>("directory entry", &record.value)
        else {
            return Some(record.clone());
        };

        if self.selection.kept.contains(target.inode) {
            dropped.nameless.push(target);
            None
        } else if self.selection.gone.contains(target.inode) {
            dropped.entries += 1;
            dropped.links += u32::from(target.kind == FileKind::Directory);
            None
        } else {
            Some(record.clone())
        }
    }

    fn is_about_what_goes(&self, record: &Record) -> bool {
        let family = record.key.family;
        if family == Family::STORED_NESTED {
            self.gone_entries.contains(&record.key.cif())
                || self.selection.contains(nested_identity(record))
        } else if KEYED_BY_INODE.contains(&family) {
            self.selection.gone.contains(InodeNumber(record.key.major))
        } else {
            names::owned_by(record).is_some_and(|owned| self.selection.gone.contains(owned))
        }
    }

    /// The new value of a record that stays, if it mentions something that goes.
    fn without_references(&self, record: &Record) -> Option<Vec<u8>> {
        let gone = &self.selection.gone;
        match record.key.family {
            Family::VIEW => {
                let mut view: View = decode("view", &record.value).ok()?;
                view.predecessor
                    .take_if(|predecessor| gone.contains(*predecessor))?;
                for inclusion in &mut view.fields {
                    inclusion.inherited = false;
                }
                Some(encode(&view))
            }
            Family::SAVE => {
                let mut save: SaveRecord = decode("save", &record.value).ok()?;
                save.views.retain(|(_, view)| !gone.contains(*view));
                Some(encode(&save))
            }
            Family::STORE => {
                let mut store: StoreRecord = decode("stored CIF", &record.value).ok()?;
                let path = self.without_selected_names(&store);
                if path == *store.path {
                    return None;
                }
                store.path = path.into();
                Some(encode(&store))
            }
            _ => None,
        }
    }

    /// An entry's path with an empty name for each selected directory that its CIF lay under.
    fn without_selected_names(&self, store: &StoreRecord) -> Vec<u8> {
        let mut names: Vec<&[u8]> = store.path.split(|&byte| byte == b'/').collect();
        for (name, &ancestor) in names.iter_mut().rev().skip(1).zip(&store.ancestors) {
            if self.selection.contains(ancestor) {
                *name = b"";
            }
        }
        names.join(&b'/')
    }
}

/// A directory's record without what its users wrote there.
fn bare(record: Record) -> Option<Record> {
    match record.key.family {
        Family::SAVE_DATA => None,
        Family::XATTR => {
            let name = decode::<Named<'_, ()>>("extended attribute", &record.value)
                .ok()?
                .name;
            (name == ACCESS_ACL || xattrs::flag(name) != 0).then_some(record)
        }
        Family::CIF => {
            let cif = Cif {
                control: String::new(),
                ..decode("CIF", &record.value).ok()?
            };
            Some(Record {
                value: encode(&cif).into(),
                ..record
            })
        }
        _ => Some(record),
    }
}
