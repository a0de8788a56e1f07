//! How an input changes valid bytes, and how a target tells what it has reached.

use std::collections::BTreeSet;

/// The steps of a target that have succeeded. The tests check by it that a target gets past the
/// checks at the entrance.
#[derive(Default)]
pub struct Reached(pub BTreeSet<&'static str>);

impl Reached {
    pub fn note<T, E>(&mut self, step: &'static str, outcome: Result<T, E>) -> Option<T> {
        if outcome.is_ok() {
            self.0.insert(step);
        }
        outcome.ok()
    }
}

/// A decoder that needs no volume.
pub struct Decoder {
    pub name: &'static str,
    /// Valid input.
    pub samples: Vec<Vec<u8>>,
    /// Decodes and uses an input, and returns whether that was valid.
    pub accepts: fn(&[u8]) -> bool,
}

impl Decoder {
    pub fn new(
        name: &'static str,
        samples: &[impl AsRef<[u8]>],
        accepts: fn(&[u8]) -> bool,
    ) -> Self {
        let samples = samples.iter().map(|sample| sample.as_ref().to_vec());
        Self {
            name,
            samples: samples.collect(),
            accepts,
        }
    }
}

/// Gives one of the decoders one of its samples, with a stretch replaced by the rest of the input.
/// A length of 128 or more takes all that follows, so any bytes can be reached.
pub fn feed(decoders: &[Decoder], input: &[u8]) {
    let [decoder, sample, start_low, start_high, length, rest @ ..] = input else {
        return;
    };
    let decoder = &decoders[usize::from(*decoder) % decoders.len()];
    let sample = &decoder.samples[usize::from(*sample) % decoder.samples.len()];

    let start = usize::from(u16::from_le_bytes([*start_low, *start_high])) % (sample.len() + 1);
    let end = match length {
        0..128 => sample.len().min(start + usize::from(*length)),
        128.. => sample.len(),
    };
    (decoder.accepts)(&[&sample[..start], rest, &sample[end..]].concat());
}

/// Changes the bytes that `edits` names: two for the place, and one for the new value.
pub fn mutate(mut bytes: Vec<u8>, edits: &[u8]) -> Vec<u8> {
    for edit in edits.as_chunks::<3>().0 {
        let place = usize::from(u16::from_le_bytes([edit[0], edit[1]])) % (bytes.len() + 1);
        match bytes.get_mut(place) {
            Some(byte) if edit[1] < 0xf0 => *byte = edit[2],
            // A run of high bytes makes a huge number.
            _ => drop(bytes.splice(
                place..place,
                std::iter::repeat_n(0xff, usize::from(edit[2] % 10)),
            )),
        }
    }
    bytes
}
