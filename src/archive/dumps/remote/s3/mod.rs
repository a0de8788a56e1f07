//! Dumps in an S3 bucket. A segment is a multipart upload, which has no name until it is complete.

mod client;
mod multipart;
mod profiles;

use std::ffi::OsStr;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::{Arc, Once};

use object_store::aws::AmazonS3;
use object_store::multipart::MultipartStore;
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt, PutMode};

use self::client::{Client, unusable};
use self::multipart::Multipart;
pub use self::profiles::section;
use super::if_there;
use super::leftovers::{self, Listed};
use super::retries::Retries;
use crate::archive::dumps::shelf::{self, DAMAGED, NOTE_LIMIT_BYTES, Shelf, Upload, WHOLE};
use crate::archive::dumps::{Patience, Variables, approvals};
use crate::{Error, Result};

#[derive(Clone)]
pub(in crate::archive::dumps) struct Bucket {
    client: Arc<Client>,
    retries: Arc<Retries>,
    prefix: Path,
    location: String,
    first_answer: Arc<Once>,
}

impl Bucket {
    /// `location` is `s3://`, a bucket's name, and perhaps a slash and a prefix.
    pub fn open(location: &str, variables: &Variables) -> Result<Self> {
        let address = location.trim_start_matches("s3://");
        let (name, prefix) = address.split_once('/').unwrap_or((address, ""));
        let is_letter = |byte: u8| byte.is_ascii_alphanumeric() || b".-_".contains(&byte);
        if name.is_empty() || !name.bytes().all(is_letter) {
            return Err(Error::invalid(
                "write the address as s3://BUCKET or s3://BUCKET/PREFIX",
            ));
        }

        Ok(Self {
            client: Arc::new(Client::new(name, variables)?),
            retries: Arc::default(),
            prefix: Path::parse(prefix).map_err(unusable)?,
            location: location.to_owned(),
            first_answer: Arc::new(Once::new()),
        })
    }

    fn with_retries(&self, retries: Retries) -> Self {
        Self {
            retries: Arc::new(retries),
            ..self.clone()
        }
    }

    fn named(&self, name: &str) -> Path {
        self.prefix.parts().chain([name.into()]).collect()
    }

    fn segment(&self, number: u32) -> Path {
        self.named(&shelf::name(number, WHOLE))
    }

    fn request<T>(
        &self,
        moved_bytes: u64,
        request: impl AsyncFn(&AmazonS3) -> object_store::Result<T>,
    ) -> io::Result<T> {
        self.client.request(&self.retries, moved_bytes, request)
    }

    fn head(&self, path: &Path) -> io::Result<ObjectMeta> {
        self.request(0, async |store| store.head(path).await)
    }

    /// The objects under the prefix. The library follows the listing through all its pages.
    fn files(&self) -> io::Result<Vec<Listed>> {
        let prefix = Some(&self.prefix);
        let listing = self.request(0, async |store| store.list_with_delimiter(prefix).await)?;
        self.first_answer
            .call_once(|| approvals::note_answer(OsStr::new(&self.location)));

        let mut files = Vec::new();
        for object in listing.objects {
            if let Some(name) = object.location.filename() {
                files.push(Listed {
                    name: name.to_owned(),
                    size_bytes: object.size,
                    modified: object.last_modified.into(),
                });
            }
        }
        Ok(files)
    }

    /// Writes a small object. Fails with `AlreadyExists` if there is one.
    fn create(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let path = self.named(name);
        let mut mode = PutMode::Create;
        if !self.client.has_conditions {
            if if_there(self.head(&path))?.is_some() {
                return Err(ErrorKind::AlreadyExists.into());
            }
            mode = PutMode::Overwrite;
        }

        self.request(0, async |store| {
            let options = mode.clone().into();
            store.put_opts(&path, bytes.to_vec().into(), options).await
        })?;
        Ok(())
    }

    /// Frees the parts of an upload, if it still has any.
    fn abort(&self, number: u32, id: &String) -> io::Result<()> {
        let path = self.segment(number);
        if_there(self.request(0, async |store| store.abort_multipart(&path, id).await))?;
        Ok(())
    }

    /// Aborts the upload whose id is in the file `name`, and removes that file.
    fn discard_upload(&self, number: u32, name: &str) -> io::Result<()> {
        if let Some(id) = if_there(self.read_note(name))?
            && let Err(error) = self.abort(number, &String::from_utf8_lossy(&id).into_owned())
        {
            // Servers differ in how they refuse an upload that has ended.
            log::warn!("cannot abort an unfinished upload of segment {number}: {error}");
        }
        self.remove(name)
    }

    /// Adds advice to a refused read of an object that can be looked at, as one in cold storage can.
    fn explain_refusal(&self, path: &Path, error: io::Error) -> io::Error {
        if error.kind() != ErrorKind::PermissionDenied || self.head(path).is_err() {
            return error;
        }
        let advice = "if it is in a cold storage class such as Glacier, restore it first with \
                      aws s3api restore-object";
        io::Error::new(error.kind(), format!("{error}; {advice}"))
    }
}

impl Shelf for Bucket {
    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.files()?.into_iter().map(|file| file.name).collect())
    }

    fn prepare(&self) -> io::Result<()> {
        leftovers::clear(self, &self.files()?, |number, name| {
            self.discard_upload(number, name)
        });
        Ok(())
    }

    fn size_bytes(&self, number: u32) -> io::Result<u64> {
        Ok(self.head(&self.segment(number))?.size)
    }

    fn read(&self, number: u32, range: Range<u64>) -> io::Result<Vec<u8>> {
        let path = self.segment(number);
        let length = range.end - range.start;
        let bytes = self
            .request(length, async |store| {
                store.get_range(&path, range.clone()).await
            })
            .map_err(|error| self.explain_refusal(&path, error))?;

        // A range that passes the end of an object is answered with the part that exists.
        if bytes.len() as u64 != length {
            return Err(ErrorKind::UnexpectedEof.into());
        }
        Ok(bytes.into())
    }

    fn note_damage(&self, number: u32) -> io::Result<()> {
        self.create(&shelf::name(number, DAMAGED), b"")
    }

    fn write_note(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let path = self.named(name);
        self.request(bytes.len() as u64, async |store| {
            store.put(&path, bytes.to_vec().into()).await
        })?;
        Ok(())
    }

    fn read_note(&self, name: &str) -> io::Result<Vec<u8>> {
        let path = self.named(name);
        let bytes = self.request(0, async |store| {
            let found = store.get(&path).await?;
            if found.meta.size > NOTE_LIMIT_BYTES {
                return store.get_range(&path, 0..NOTE_LIMIT_BYTES).await;
            }
            found.bytes().await
        })?;
        Ok(bytes.into())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.named(name);
        if_there(self.request(0, async |store| store.delete(&path).await))?;
        Ok(())
    }

    fn claim(&self, number: u32) -> io::Result<Option<Box<dyn Upload>>> {
        match Multipart::claim(self, number)? {
            Some(upload) => Ok(Some(Box::new(upload))),
            None => Ok(None),
        }
    }

    fn replace(&self, number: u32) -> io::Result<Box<dyn Upload>> {
        // A rewrite that was cut off has left its upload.
        self.prepare()?;
        Ok(Box::new(Multipart::replace(self, number)?))
    }

    fn with_patience(&self, patience: Patience) -> Option<Arc<dyn Shelf>> {
        Some(Arc::new(self.with_retries(Retries::new(patience))))
    }
}
