//! Keeps a reconstructed volume from giving out the version numbers that its CIFs got after the backup.

use crate::Result;
use crate::archive::dumps::Source;
use crate::engine::{FileId, Transaction};
use crate::format::{Cif, CifId, Family, InodeNumber, Item, Record, decode};
use crate::records::ids;

/// Retires the versions in the dumps that follow `backup` at its place, and in the newest backup there.
/// The reconstruction needs none of those segments, so one that cannot be read does not stop it.
pub(super) fn retire(tx: &mut Transaction<'_>, backup: &Source) -> Result<()> {
    let dumps = backup.dumps();
    let own = backup.segment();

    let mut later_ids = Vec::new();
    let mut has_read_backup = false;
    for number in dumps.numbers()?.into_iter().rev() {
        if number <= own.id().number {
            break;
        }
        let read = dumps.numbered_even_if_pruned(number).and_then(|later| {
            if later.segment().superblock().salt != own.superblock().salt {
                return Ok(());
            }
            for &(_, page) in later.index() {
                later_ids.extend(later.page(page)?.into_iter().map(|listing| listing.id));
            }
            if later.inodes().root.is_some() && !has_read_backup {
                later.each_item(&|_| true, |item| read_item(&later, &item, &mut later_ids))?;
                has_read_backup = true;
            }
            Ok(())
        });
        if let Err(error) = read {
            log::warn!(
                "cannot read a later segment, so a CIF's version number in it may be used a second time: {error}"
            );
        }
    }

    for id in later_ids {
        if id.version > 1 && tx.find(FileId::live(InodeNumber(id.reference)))?.is_some() {
            super::step(tx, 1024, |tx| ids::retire(tx, id))?;
        }
    }
    Ok(())
}

/// Adds the id of a live CIF, or the ids that the registry has retired or stored.
fn read_item(backup: &Source, item: &Item, found: &mut Vec<CifId>) -> Result<()> {
    let is_live_cif = item.attributes.is_directory() && item.attributes.origin == InodeNumber::NONE;
    if !is_live_cif && item.inode != InodeNumber::REGISTRY {
        return Ok(());
    }

    for link in &item.records {
        for Record { key, value } in backup.decode("record", link.object, |_: &Vec<Record>| true)? {
            found.push(match key.family {
                Family::CIF => CifId {
                    reference: item.inode.0,
                    version: decode::<Cif>("CIF", &value)?.version,
                },
                Family::RETIRED_VERSION => CifId {
                    reference: key.major,
                    version: decode("version", &value)?,
                },
                Family::STORED => key.cif(),
                _ => continue,
            });
        }
    }
    Ok(())
}
