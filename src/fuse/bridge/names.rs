//! Makes and moves names, in a real directory or in a view's directory under `.varve/fields`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use fuser::INodeNo;

use super::{Bridge, Found};
use crate::fs::names::Vacated;
use crate::fuse::nodes::{Node, Role};
use crate::{Caller, Error, FileId, FileKind, NewFile, RenameMode, Result, Stat, Volume};

impl Bridge {
    /// Changes a directory, durably if the mount asks for that.
    pub fn change_names<R>(
        &self,
        caller: Caller,
        change: impl FnOnce(&Volume) -> Result<R>,
    ) -> Result<R> {
        let value = change(&self.on_behalf(caller))?;
        if self.shared.syncs_directories.load(Relaxed) {
            self.volume.sync()?;
        }
        Ok(value)
    }

    /// The field that `name` is in the directory `id`, if it is one.
    fn field(&self, volume: &Volume, id: INodeNo, name: &OsStr) -> Result<Option<FileId>> {
        let Node {
            file,
            role: Role::FieldsOf(cif),
            ..
        } = self.node(id)?
        else {
            return Ok(None);
        };
        let fields = volume.views().fields(file.sibling(cif), file)?;
        for (group, field) in fields {
            if name == group.as_str() {
                return Ok(Some(field));
            }
        }
        Ok(None)
    }

    /// The real directory in which `name` is to be made or removed.
    pub fn directory_of(&self, volume: &Volume, id: INodeNo, name: &OsStr) -> Result<FileId> {
        let node = self.node(id)?;
        if self.field(volume, id, name)?.is_some() {
            return Err(Error::refused(
                libc::EPERM,
                "a field cannot be removed or renamed by itself; remove its view instead",
            ));
        }
        match node.role {
            Role::FieldsOf(_) => volume.edits_of(node.file, true)?.ok_or(Error::NotFound),
            _ => self.live(id),
        }
    }

    pub fn make(
        &self,
        caller: Caller,
        parent: INodeNo,
        name: &OsStr,
        new: NewFile<'_>,
    ) -> Result<(Found, Stat)> {
        let is_temporary = self.node(parent)?.role != Role::Plain;
        if is_temporary && new.kind != FileKind::File {
            return Err(Error::ReadOnly);
        }

        let stat = self.change_names(caller, |volume| {
            volume.create(
                self.directory_of(volume, parent, name)?,
                name.as_bytes(),
                new,
            )
        })?;
        let mut found = self.found(Node::plain(stat.file), &stat);
        if is_temporary {
            found.lifetime = Duration::ZERO;
        }
        Ok((found, stat))
    }

    pub fn move_name(
        &self,
        volume: &Volume,
        from: (INodeNo, &OsStr),
        to: (INodeNo, &OsStr),
        mode: RenameMode,
        vacated: Vacated,
    ) -> Result<()> {
        if vacated == Vacated::Whiteout {
            let from = (self.live(from.0)?, from.1.as_bytes());
            let to = (self.live(to.0)?, to.1.as_bytes());
            return volume.rename_with_whiteout(from, to, mode);
        }
        if from.0 != to.0
            && [self.node(from.0)?, self.node(to.0)?]
                .iter()
                .any(|node| node.role != Role::Plain)
        {
            return Err(Error::refused(
                libc::EXDEV,
                "a file cannot be moved into or out of .varve; copy it instead",
            ));
        }

        let source = self.directory_of(volume, from.0, from.1)?;
        match self.field(volume, to.0, to.1)? {
            Some(field) if mode == RenameMode::Replace => {
                volume.replace_field(field, source, from.1.as_bytes())
            }
            _ => volume.rename(
                (source, from.1.as_bytes()),
                (self.directory_of(volume, to.0, to.1)?, to.1.as_bytes()),
                mode,
            ),
        }
    }
}
