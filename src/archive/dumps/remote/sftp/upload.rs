//! The upload of one segment to an SFTP server.
//!
//! It goes to a file whose name no other writer has, in batches. Each batch is flushed before it is
//! forgotten, so the upload can go on after a lost connection, even if the server has crashed. The
//! whole file then gets the segment's name by a hard link, which cannot overwrite anything.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;

use openssh_sftp_client::metadata::MetaData;

use super::{Server, write_durably};
use crate::archive::dumps::remote::leftovers::Owner;
use crate::archive::dumps::remote::retries::Retries;
use crate::archive::dumps::remote::{Fingerprint, if_there, replaced_meanwhile};
use crate::archive::dumps::shelf::{self, CLAIMED, Shelf, Upload};

const BATCH_BYTES: usize = 8 << 20;

pub(super) struct Transfer {
    server: Server,
    number: u32,
    owner: Owner,
    /// The file that this one is to replace. Without one, the upload holds a claim on its number.
    replaced: Option<MetaData>,
    batch: Vec<u8>,
    durable_bytes: u64,
    fingerprint: Fingerprint,
}

impl Transfer {
    fn new(server: &Server, number: u32, replaced: Option<MetaData>) -> Self {
        Self {
            server: server.clone(),
            number,
            owner: Owner::new(),
            replaced,
            batch: Vec::new(),
            durable_bytes: 0,
            fingerprint: Fingerprint::default(),
        }
    }

    /// Starts a new segment, unless another has the number or has claimed it.
    pub fn claim(server: &Server, number: u32) -> io::Result<Option<Self>> {
        let upload = Self::new(server, number, None);
        if !upload.take_claim()? || if_there(server.size_bytes(number))?.is_some() {
            return Ok(None);
        }
        server.write_note(&upload.owner.upload_name(number), b"")?;
        Ok(Some(upload))
    }

    /// Starts a new file for a segment that exists.
    pub fn replace(server: &Server, number: u32) -> io::Result<Self> {
        if !server.request(0, async |sftp| Ok(sftp.support_posix_rename()))? {
            return Err(io::Error::other(
                "the server cannot replace a file in one step; run this command there",
            ));
        }
        let old = server.metadata(&server.segment(number))?;
        let upload = Self::new(server, number, Some(old));
        server.write_note(&upload.owner.upload_name(number), b"")?;
        Ok(upload)
    }

    fn path(&self) -> PathBuf {
        self.server.named(&self.owner.upload_name(self.number))
    }

    /// Returns whether the claim on the number is this upload's.
    fn take_claim(&self) -> io::Result<bool> {
        let name = shelf::name(self.number, CLAIMED);
        let path = self.server.named(&name);
        let owner = self.owner.as_bytes();
        let created = self.server.request(0, async |sftp| {
            let file = sftp
                .options()
                .write(true)
                .create_new(true)
                .open(&path)
                .await?;
            file.close().await
        });
        let Err(error) = created else {
            // On a full disk the empty claim must not stay, since nothing says whose it is.
            if let Err(error) = self.server.write_note(&name, owner) {
                self.server.remove(&name)?;
                return Err(error);
            }
            return Ok(true);
        };

        // The protocol has no error for a file that exists.
        match if_there(self.server.metadata(&path))? {
            Some(_) => Ok(false),
            None => Err(error),
        }
    }

    fn send_batch(&mut self) -> io::Result<()> {
        // The file is not created here, so an upload that was taken for dead fails.
        self.server.request(self.batch.len() as u64, async |sftp| {
            let file = sftp.options().write(true).open(self.path()).await?;
            write_durably(file, self.durable_bytes, &self.batch).await
        })?;

        self.durable_bytes += self.batch.len() as u64;
        self.batch.clear();
        Ok(())
    }

    /// Renames the file to the segment's name, over whatever has that.
    fn rename(&self) -> io::Result<()> {
        let segment = self.server.segment(self.number);
        let renamed = self.server.request(0, async |sftp| {
            sftp.fs().rename(self.path(), &segment).await
        });

        if renamed.is_err()
            && if_there(self.server.metadata(&self.path()))?.is_none()
            && if_there(self.fingerprint.is_at(&self.server, self.number))? == Some(true)
        {
            return Ok(());
        }
        renamed
    }

    fn name_new_segment(&self) -> io::Result<()> {
        let segment = self.server.segment(self.number);
        let linked = self.server.request(0, async |sftp| {
            sftp.fs().hard_link(self.path(), &segment).await
        });
        if linked.is_ok() {
            return Ok(());
        }

        match if_there(self.fingerprint.is_at(&self.server, self.number))? {
            Some(true) => Ok(()),
            Some(false) => Err(io::Error::other(
                "another dump took its number by writing to the same place at the same time; run this one again",
            )),
            // The server has no hard links. The name is free, and the claim keeps it so.
            None if self.has_claim()? => self.rename(),
            None => linked,
        }
    }

    fn has_claim(&self) -> io::Result<bool> {
        let holder = if_there(self.server.read_note(&shelf::name(self.number, CLAIMED)))?;
        Ok(holder.as_deref() == Some(self.owner.as_bytes()))
    }

    fn take_place_of(&self, old: MetaData) -> io::Result<()> {
        let present = if_there(self.server.metadata(&self.server.segment(self.number)))?;
        let identity = |file: MetaData| (file.len(), file.modified());
        if present.map(identity) != Some(identity(old)) {
            return Err(replaced_meanwhile());
        }

        // Whoever could read the old file must be able to read the new one.
        if let Some(permissions) = old.permissions()
            && self.server.metadata(&self.path())?.permissions() != Some(permissions)
        {
            self.server.request(0, async |sftp| {
                sftp.fs().set_permissions(self.path(), permissions).await
            })?;
        }
        self.rename()
    }

    fn clear_up(&self) -> io::Result<()> {
        let server = Server {
            retries: Arc::new(Retries::none()),
            ..self.server.clone()
        };
        server.remove(&self.owner.upload_name(self.number))?;
        if self.replaced.is_none() {
            self.owner.release(&server, self.number)?;
        }
        Ok(())
    }
}

impl Upload for Transfer {
    fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.fingerprint.add(bytes);
        self.batch.extend_from_slice(bytes);
        if self.batch.len() >= BATCH_BYTES {
            self.send_batch()?;
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.send_batch()?;
        if self.server.metadata(&self.path())?.len() != Some(self.fingerprint.size_bytes) {
            return Err(io::Error::other(
                "the server has not kept all of it; check the server's free space, and run the command again",
            ));
        }
        match self.replaced {
            Some(old) => self.take_place_of(old)?,
            None => self.name_new_segment()?,
        }

        // The library cannot flush a folder. A journalling filesystem commits the new name with
        // the file's own change time.
        let segment = self.server.segment(self.number);
        let flushed = self.server.request(0, async |sftp| {
            let file = sftp.options().write(true).open(&segment).await?;
            write_durably(file, 0, b"").await
        });
        match flushed {
            // A segment that has taken over read-only permissions is whole under either name.
            Err(error)
                if self.replaced.is_some() && error.kind() == io::ErrorKind::PermissionDenied =>
            {
                Ok(())
            }
            flushed => flushed,
        }
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        if let Err(error) = self.clear_up() {
            log::debug!("the next dump will clear up after this one: {error}");
        }
    }
}
