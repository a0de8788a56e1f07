//! The target `stream`: gives orders in whole frames to a standby that has accepted a primary.

use std::sync::Arc;

use varvefs::Result;
use varvefs::device::{Device, SimulatedDisk};
use varvefs::format::{Order, Reply, STREAM_REVISION, decode, encode};
use varvefs::standby::wire::{Receiver, Sender};
use varvefs::standby::{self, Image, StagePlace};

use super::Reached;
use super::edits::mutate;
use super::specimen::{SPECIMEN, SUPERBLOCK};

/// The bytes of the input that each order has.
pub const ORDER_BYTES: usize = 12;

struct Stage(Arc<SimulatedDisk>);

impl StagePlace for Stage {
    fn open(&self, _: bool) -> Result<Option<Arc<dyn Device>>> {
        Ok(Some(self.0.clone()))
    }

    fn remove(&self) -> Result<()> {
        Ok(())
    }
}

/// The stream of a primary. The lowest bit of `flags` is its revision. With the next one, the
/// first of the `orders` is taken for edits to its `Hello`.
fn stream_of(flags: u8, orders: &[u8]) -> Vec<u8> {
    let mut orders = orders.chunks(ORDER_BYTES);
    let mut hello = encode(&Order::Hello {
        superblock: Box::new(SUPERBLOCK.clone()),
        generation: 0,
        shipped: Vec::new(),
        timeout_milliseconds: 10_000,
    });
    if flags & 2 != 0 {
        hello = mutate(hello, orders.next().unwrap_or_default());
    }

    let mut bytes = Vec::new();
    let mut sender = Sender::greeting(&mut bytes);
    match decode::<Order<'_>>("hello", &hello) {
        Ok(hello) if flags & 1 != 0 => sender.queue(&(hello, STREAM_REVISION)),
        Ok(hello) => sender.queue(&hello),
        Err(_) => {}
    }
    // The first order comes before a catch-up has begun, and the others after.
    for (position, body) in orders.enumerate() {
        if let Ok(order) = decode::<Order<'_>>("order", body) {
            sender.queue(&order);
        }
        if position == 0 {
            sender.queue(&Order::Begin);
        }
    }
    sender.push().expect("a vector takes every write");
    bytes
}

fn note_replies(replies: &[u8], reached: &mut Reached) {
    let Ok(mut receiver) = Receiver::greeted(replies) else {
        return;
    };
    while let Ok(reply) = receiver.receive() {
        reached.0.insert(match reply {
            Reply::Ready { .. } => "ready",
            Reply::Introduction(_) => "introduction",
            Reply::Checksums(_) => "checksums",
            Reply::Chunk(_) => "chunk",
            Reply::Flushed(_) => "flushed",
            Reply::Run(..) | Reply::Alive | Reply::Refused(_) | Reply::Failed(_) => continue,
        });
    }
}

/// The input has the flags of [`stream_of`], and then the orders.
pub fn run(input: &[u8]) -> Reached {
    let mut reached = Reached::default();
    let [flags, orders @ ..] = input else {
        return reached;
    };
    let open = || {
        let stage = Box::new(Stage(SimulatedDisk::new(0)));
        Ok((Image::new(SPECIMEN.copy(), stage), false))
    };

    let mut replies = Vec::new();
    let _ = standby::serve(open, true, &stream_of(*flags, orders)[..], &mut replies);
    note_replies(&replies, &mut reached);
    reached
}
