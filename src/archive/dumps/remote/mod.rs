//! The places on the network, and what they share: retries, and clearing up after dumps that died.

mod leftovers;
mod retries;
#[cfg(feature = "s3")]
pub(super) mod s3;
#[cfg(feature = "sftp")]
pub(super) mod sftp;

use std::io;

use super::Shelf;
use crate::format::PAGE_BYTES;

/// What tells the file of an upload from any other: its first page has the segment's nonce.
#[derive(Default)]
struct Fingerprint {
    first_page: Vec<u8>,
    size_bytes: u64,
}

impl Fingerprint {
    fn add(&mut self, bytes: &[u8]) {
        let wanted = bytes.len().min(PAGE_BYTES - self.first_page.len());
        self.first_page.extend_from_slice(&bytes[..wanted]);
        self.size_bytes += bytes.len() as u64;
    }

    /// Whether the segment with this number is that file. The request that named it may have
    /// succeeded although its answer was lost.
    fn is_at(&self, shelf: &dyn Shelf, number: u32) -> io::Result<bool> {
        Ok(shelf.size_bytes(number)? == self.size_bytes
            && shelf.read(number, 0..self.first_page.len() as u64)? == self.first_page)
    }
}

/// Turns `NotFound` into `None`. Any other error says nothing of whether the file is there.
fn if_there<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Ok(found) => Ok(Some(found)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

fn replaced_meanwhile() -> io::Error {
    io::Error::other("it was removed or replaced meanwhile; run the command again")
}
