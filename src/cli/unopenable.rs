//! Says what to do with an image that does not open. A scrub needs an open volume, so it is no remedy.

use std::path::Path;

use super::quoting::quote;
use crate::Error;
use crate::device::HostDevice;
use crate::engine::has_a_run;

/// Rewords an error from opening `image`, if its own advice would mislead.
pub fn explain(image: &Path, error: Error) -> Error {
    let name = quote(image);
    let reason = match &error {
        Error::NotAVolume if HostDevice::peek(image).is_ok_and(|device| has_a_run(&device)) => {
            format!(
                "it is not a varvefs volume as it stands, since it has parts of one but no valid \
                 superblock; keep the image, and run `varvefs fsck -n {name}`, which searches for one"
            )
        }
        Error::Damaged(damage) => format!(
            "the volume cannot be opened: {damage}; copy the files out with `varvefs extract {name} \
             FOLDER`, and then see what a repair would do with `fsck-varvefs -n {name}`"
        ),
        _ => return error,
    };
    Error::refused(error.errno(), reason)
}
