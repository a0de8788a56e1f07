//! The upload of one segment to a bucket.
//!
//! It is completed only if the name is known to be free, or to hold the object that it replaces. The
//! server checks that again in the same step, if it knows conditional writes.

use std::io::{self, ErrorKind};
use std::time::{Duration, Instant};

use object_store::multipart::{MultipartStore, PartId};
use object_store::{ObjectMeta, PutPayload};

use super::Bucket;
use crate::archive::dumps::remote::leftovers::Owner;
use crate::archive::dumps::remote::retries::Retries;
use crate::archive::dumps::remote::{Fingerprint, if_there, replaced_meanwhile};
use crate::archive::dumps::shelf::{self, CLAIMED, Shelf, Upload};

const FIRST_PART_BYTES: usize = 8 << 20;
/// An upload has at most 10,000 parts, so their size doubles after each so many, up to 512 MiB.
const PARTS_OF_ONE_SIZE: usize = 1000;
const MAX_DOUBLINGS: usize = 6;
/// How often an upload writes its file again, to show that it is alive.
const SIGN_OF_LIFE_INTERVAL: Duration = Duration::from_secs(10 * 60);

pub(super) struct Multipart {
    bucket: Bucket,
    number: u32,
    owner: Owner,
    /// The object that this one is to replace. Without one, the upload holds a claim on its number.
    replaced: Option<ObjectMeta>,
    /// The server's id for the upload, from its start until it is complete.
    id: Option<String>,
    last_sign_of_life: Instant,
    part: Vec<u8>,
    sent: Vec<PartId>,
    fingerprint: Fingerprint,
}

fn number_taken() -> io::Error {
    io::Error::other(
        "another dump took its number by writing to the same place at the same time; run this one again",
    )
}

impl Multipart {
    fn new(bucket: &Bucket, number: u32, replaced: Option<ObjectMeta>) -> Self {
        Self {
            bucket: bucket.clone(),
            number,
            owner: Owner::new(),
            replaced,
            id: None,
            last_sign_of_life: Instant::now(),
            part: Vec::new(),
            sent: Vec::new(),
            fingerprint: Fingerprint::default(),
        }
    }

    /// Starts a new segment, unless another has the number or has claimed it.
    pub fn claim(bucket: &Bucket, number: u32) -> io::Result<Option<Self>> {
        let mut upload = Self::new(bucket, number, None);
        let claim = shelf::name(number, CLAIMED);
        match bucket.create(&claim, upload.owner.as_bytes()) {
            // The claim may be from an attempt of our own whose answer was lost.
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                let holder = if_there(bucket.read_note(&claim))?;
                if holder.as_deref() != Some(upload.owner.as_bytes()) {
                    return Ok(None);
                }
            }
            created => created?,
        }

        if if_there(bucket.size_bytes(number))?.is_some() {
            return Ok(None);
        }
        upload.start()?;
        Ok(Some(upload))
    }

    /// Starts a new object for a segment that exists.
    pub fn replace(bucket: &Bucket, number: u32) -> io::Result<Self> {
        let old = bucket.head(&bucket.segment(number))?;
        let mut upload = Self::new(bucket, number, Some(old));
        upload.start()?;
        Ok(upload)
    }

    fn start(&mut self) -> io::Result<()> {
        let path = self.bucket.segment(self.number);
        let id = self
            .bucket
            .request(0, async |store| store.create_multipart(&path).await)?;
        self.id = Some(id);
        self.give_sign_of_life()
    }

    fn id(&self) -> io::Result<&String> {
        self.id.as_ref().ok_or(ErrorKind::NotConnected.into())
    }

    /// Writes the file from which another process learns the upload's id, should this one die.
    fn give_sign_of_life(&mut self) -> io::Result<()> {
        self.last_sign_of_life = Instant::now();
        let name = self.owner.upload_name(self.number);
        self.bucket.write_note(&name, self.id()?.as_bytes())
    }

    fn send_part(&mut self) -> io::Result<()> {
        if self.last_sign_of_life.elapsed() > SIGN_OF_LIFE_INTERVAL {
            self.give_sign_of_life()?;
        }
        let part = PutPayload::from(std::mem::take(&mut self.part));
        let path = self.bucket.segment(self.number);
        let id = self.id()?;

        let sent = self
            .bucket
            .request(part.content_length() as u64, async |store| {
                store
                    .put_part(&path, id, self.sent.len(), part.clone())
                    .await
            })?;
        self.sent.push(sent);
        Ok(())
    }

    /// Fails unless the name is known to be free, or to hold the object that is to be replaced.
    fn require_own_name(&self) -> io::Result<()> {
        let present = if_there(self.bucket.head(&self.bucket.segment(self.number)))?;
        if present == self.replaced {
            Ok(())
        } else if self.replaced.is_some() {
            Err(replaced_meanwhile())
        } else {
            Err(number_taken())
        }
    }

    fn complete(&self) -> io::Result<()> {
        let client = &self.bucket.client;
        let conditional = match &self.replaced {
            None => client.store_with("if-none-match", "*")?,
            Some(ObjectMeta {
                e_tag: Some(tag), ..
            }) => client.store_with("if-match", tag)?,
            Some(_) => client.store.clone(),
        };
        let path = self.bucket.segment(self.number);
        let id = self.id()?;

        // Joining the parts takes the server a time that grows with their size.
        let work_bytes = self.fingerprint.size_bytes / 64;
        self.bucket.request(work_bytes, async |_| {
            conditional
                .complete_multipart(&path, id, self.sent.clone())
                .await
        })?;
        Ok(())
    }

    /// Whether the segment's name has this upload's object.
    fn is_complete(&self) -> io::Result<bool> {
        let present = self.bucket.head(&self.bucket.segment(self.number))?;
        let is_new = self.replaced.as_ref() != Some(&present);
        Ok(is_new && self.fingerprint.is_at(&self.bucket, self.number)?)
    }

    fn clear_up(&self) -> io::Result<()> {
        let bucket = self.bucket.with_retries(Retries::none());
        if let Some(id) = &self.id {
            bucket.abort(self.number, id)?;
        }
        bucket.remove(&self.owner.upload_name(self.number))?;
        if self.replaced.is_none() {
            self.owner.release(&bucket, self.number)?;
        }
        Ok(())
    }
}

impl Upload for Multipart {
    fn append(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        self.fingerprint.add(bytes);
        while !bytes.is_empty() {
            let doublings = (self.sent.len() / PARTS_OF_ONE_SIZE).min(MAX_DOUBLINGS);
            let part_bytes = FIRST_PART_BYTES << doublings;
            if self.part.len() == part_bytes {
                self.send_part()?;
                continue;
            }
            let (front, rest) = bytes.split_at(bytes.len().min(part_bytes - self.part.len()));
            self.part.extend_from_slice(front);
            bytes = rest;
        }
        Ok(())
    }

    fn finish(&mut self) -> io::Result<()> {
        self.send_part()?;
        // A server that ignores the conditions must still not lose an earlier dump.
        self.require_own_name()?;

        if let Err(error) = self.complete()
            && !self.is_complete().unwrap_or(false)
        {
            return Err(match (error.kind(), &self.replaced) {
                (ErrorKind::AlreadyExists, None) => number_taken(),
                (ErrorKind::AlreadyExists, Some(_)) => replaced_meanwhile(),
                _ => error,
            });
        }
        self.id = None;
        Ok(())
    }
}

impl Drop for Multipart {
    fn drop(&mut self) {
        if let Err(error) = self.clear_up() {
            log::debug!("the next dump will clear up after this one: {error}");
        }
    }
}
