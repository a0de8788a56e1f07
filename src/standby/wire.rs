//! Frames on a stream of bytes.

use std::io::{self, ErrorKind, Read, Write};

use serde::{Deserialize, Serialize};
use zerocopy::{FromZeros, IntoBytes};

use crate::format::{FrameHead, STREAM_MAGIC, STREAM_VERSION, decode, encode_frame};

fn invalid(reason: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, reason.into())
}

/// Writes numbered frames to a stream or a stage.
pub struct Sender<W> {
    output: W,
    waiting: Vec<u8>,
    next: u64,
    pub sent_bytes: u64,
}

impl<W: Write> Sender<W> {
    /// A sender for a stream to a peer, which starts with the protocol's name and version.
    pub fn greeting(output: W) -> Self {
        Self {
            waiting: [&STREAM_MAGIC[..], &STREAM_VERSION.to_le_bytes()].concat(),
            ..Self::numbering_from(output, 0)
        }
    }

    /// A sender with no greeting, whose first frame has the number `next`.
    pub fn numbering_from(output: W, next: u64) -> Self {
        Self {
            output,
            waiting: Vec::new(),
            next,
            sent_bytes: 0,
        }
    }

    /// Queues a message, which goes out with the next one that is sent.
    pub fn queue(&mut self, message: &impl Serialize) {
        encode_frame(message, self.next, &mut self.waiting);
        self.next = self.next.wrapping_add(1);
    }

    pub fn waiting_bytes(&self) -> usize {
        self.waiting.len()
    }

    /// Writes all that has been queued.
    pub fn push(&mut self) -> io::Result<()> {
        self.output.write_all(&self.waiting)?;
        self.output.flush()?;
        self.sent_bytes += self.waiting.len() as u64;
        // The bytes may be purge-class.
        self.waiting.fill(0);
        self.waiting.clear();
        Ok(())
    }

    pub fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.queue(message);
        self.push()
    }
}

/// Reads numbered frames, and fails at one that is damaged, lost or repeated.
pub struct Receiver<R> {
    input: R,
    body: Vec<u8>,
    next: u64,
}

impl<R: Read> Receiver<R> {
    /// Reads and checks the peer's greeting.
    pub fn greeted(mut input: R) -> io::Result<Self> {
        let mut magic = [0; 8];
        input.read_exact(&mut magic)?;
        if magic != STREAM_MAGIC {
            let start = magic.escape_ascii();
            return Err(invalid(format!(
                "the other end is not varvefs, or its shell prints something first (\"{start}\")"
            )));
        }

        let mut version = [0; 4];
        input.read_exact(&mut version)?;
        match u32::from_le_bytes(version) {
            STREAM_VERSION => Ok(Self::numbering_from(input, 0)),
            other => Err(invalid(format!(
                "the other end speaks version {other} of the protocol, and this one {STREAM_VERSION}; upgrade \
                 varvefs on the older end"
            ))),
        }
    }

    /// A receiver that expects no greeting, and a first frame with the number `next`.
    pub fn numbering_from(input: R, next: u64) -> Self {
        Self {
            input,
            body: Vec::new(),
            next,
        }
    }

    pub fn receive<'a, T: Deserialize<'a>>(&'a mut self) -> io::Result<T> {
        self.receive_with(&mut || ())
    }

    /// Like [`Self::receive`], and calls `on_progress` whenever a part of the message has arrived.
    pub fn receive_with<'a, T: Deserialize<'a>>(
        &'a mut self,
        on_progress: &mut dyn FnMut(),
    ) -> io::Result<T> {
        let damaged = |_| invalid("a message between the primary and the standby is damaged");
        let mut head = FrameHead::new_zeroed();
        self.input.read_exact(head.as_mut_bytes())?;

        self.body.clear();
        self.body.resize(head.length_bytes().map_err(damaged)?, 0);
        let mut filled = 0;
        while filled < self.body.len() {
            match self.input.read(&mut self.body[filled..]) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(length) => filled += length,
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                Err(error) => return Err(error),
            }
            on_progress();
        }

        let number = self.next;
        self.next = number.wrapping_add(1);
        head.decode(number, &self.body).map_err(damaged)
    }

    /// The last message again, if it also decodes as a `T`. That finds the fields of a later
    /// revision.
    pub fn last_as<'a, T: Deserialize<'a>>(&'a self) -> Option<T> {
        decode("frame", &self.body).ok()
    }
}
