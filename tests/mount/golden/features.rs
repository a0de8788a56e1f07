//! The golden files of each feature bit and of dump version 2, in `tests/golden/2/`.
//!
//! The script `make` there says what each holds. All that is expected here is what that script put in.

use std::fs;
use std::os::unix::fs::MetadataExt;

use varvefs::format::Feature;

use crate::support::Scratch;

/// The name of a feature's golden file, and its bit as `docs/format.md` gives it.
fn golden_of(feature: Feature) -> (&'static str, u32) {
    match feature {
        Feature::Parity => ("parity", 0),
        Feature::Restore => ("restore", 1),
        Feature::Protection => ("flags", 2),
        Feature::Reservations => ("preallocation", 3),
        Feature::Keys => ("keys", 4),
        Feature::Handover => ("owner", 5),
        Feature::Aegis => ("aegis", 6),
    }
}

fn named<'a>(places: &'a serde_json::Value, name: &str) -> &'a serde_json::Value {
    let mut places = places.as_array().unwrap().iter();
    places.find(|place| place["name"] == name).unwrap()
}

/// One golden file, unpacked.
struct Golden {
    scratch: Scratch,
    features: Vec<Feature>,
    /// The flag that gives the passphrase, if there is one.
    unlock: &'static str,
}

impl Golden {
    fn unpack(name: &str, features: &[Feature]) -> Self {
        let path = format!(
            "{}/tests/golden/2/{name}.tar.zst",
            env!("CARGO_MANIFEST_DIR")
        );
        let packed = fs::File::open(&path).unwrap_or_else(|error| panic!("{path}: {error}"));
        let scratch = Scratch::new();
        fs::write(scratch.path("all.tar"), zstd::decode_all(packed).unwrap()).unwrap();
        scratch.sh("tar -x -f all.tar");

        let is_encrypted = scratch.path("key").exists();
        Self {
            scratch,
            features: features.to_vec(),
            unlock: if is_encrypted {
                "--passphrase-file key"
            } else {
                ""
            },
        }
    }

    fn of(feature: Feature) -> Self {
        Self::unpack(golden_of(feature).0, &[feature])
    }

    /// Runs a script in which `$unlock` gives the passphrase.
    fn sh(&self, script: &str) -> String {
        self.scratch
            .sh(&format!("unlock='{}'\n{script}", self.unlock))
    }

    fn json(&self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.sh(script)).unwrap()
    }

    fn mount(&self, image: &str) {
        self.sh(&format!(
            "varvefs mount $unlock -o log=log,dumps=$PWD/dumps {image} m"
        ));
    }

    /// Checks the bits of an image, and returns the number of commits after its checkpoint.
    fn inspect(&self, image: &str) -> usize {
        let found = self.json(&format!("varvefs inspect $unlock --json --all {image}"));
        let bits: u64 = self.features.iter().map(|&f| 1 << golden_of(f).1).sum();
        assert_eq!(found["superblock"]["incompatible_features"], bits);

        super::commits_in_tail(&found)
    }

    /// What the mount must show of each feature, beside the content of its files.
    fn check_features(&self) {
        let allocated_bytes = |name| fs::metadata(self.scratch.path(name)).unwrap().blocks() * 512;
        let status = self.json("varvefs status --json m");

        for feature in &self.features {
            match feature {
                Feature::Parity => assert_eq!(status["parity"], "3%"),
                // The restored files must outlive the snapshot whose blocks they have.
                Feature::Restore => {
                    self.sh("varvefs snapshot delete m first; varvefs clean m
                             diff -r --no-dereference expected/live m");
                }
                Feature::Protection => {
                    for change in ["echo x >> m/contract", "echo x > m/journal"] {
                        self.scratch.refused(change, "not permitted");
                    }
                    self.sh("true >> m/journal");
                }
                Feature::Reservations => {
                    assert_eq!(allocated_bytes("m/table"), 64 << 10);
                    assert_eq!(allocated_bytes("m/growing"), 128 << 10);
                }
                // A mount does not show its keys, so `check_keys` tries them.
                Feature::Keys => {}
                Feature::Handover => {
                    assert_eq!(status["owner_uid"], 4242);
                    let owners =
                        self.sh("stat -c %u m/link m/.varve/snapshots/before-the-tail/link");
                    assert_eq!(owners, "4242\n4242");
                }
                Feature::Aegis => assert_eq!(status["cipher"], "aegis-256x2"),
            }
        }
    }

    /// Checks an image, reads all of it, writes to it and checks it again.
    fn check_image(&self, image: &str) {
        self.sh(&format!("fsck-varvefs -n $unlock {image}"));
        self.mount(image);
        self.sh("diff -r --no-dereference expected/live m
                 diff -r --no-dereference expected/snapshots m/.varve/snapshots");
        self.check_features();

        self.sh(&format!(
            "seq 50000 > m/new; varvefs umount m; fsck-varvefs -n $unlock {image}"
        ));
    }

    /// Reads each backup, also with the start of every segment gone, and builds on the last.
    fn check_dumps(&self) {
        self.sh("varvefs verify $unlock dumps; cp -r dumps whole
             for segment in dumps/*.dump; do
               dd if=/dev/zero of=$segment bs=4K count=4 conv=notrunc status=none
             done
             for segment in $(ls expected/backups); do
               varvefs backups mount $unlock dumps m --segment $segment
               diff -r --no-dereference expected/backups/$segment m
               varvefs umount m
             done
             varvefs backups repair dumps; diff -r whole dumps

             varvefs reconstruct $unlock dumps reconstructed.img");
        self.mount("reconstructed.img");
        self.sh("diff -r --no-dereference expected/live m; varvefs umount m");

        self.mount("v.img");
        self.sh("seq 7 > m/new");
        assert_eq!(self.json("varvefs backup --json m dumps")["full"], false);
        self.sh("varvefs umount m; varvefs verify $unlock dumps");
    }

    fn check_all(&self) {
        self.sh(
            "cp v.img unmounted.img; varvefs standby replayed.img < stream > replies
                 varvefs promote --yes replayed.img; varvefs promote --yes standby.img",
        );

        for image in [
            "unmounted.img",
            "crashed.img",
            "standby.img",
            "replayed.img",
        ] {
            assert_eq!(self.inspect(image) > 0, image == "crashed.img");
            self.check_image(image);
        }
        self.check_dumps();
    }

    fn check_keys(&self) {
        let listed = self.json("varvefs key list $unlock --json v.img");
        let keys: Vec<String> = (listed.as_array().unwrap().iter())
            .map(|key| format!("{} {}", key["number"], key["kind"].as_str().unwrap()))
            .collect();
        assert_eq!(keys, ["1 passphrase", "2 passphrase", "4 recovery"]);

        for command in ["fsck-varvefs -n v.img", "varvefs verify dumps"] {
            for key in ["second", "recovery"] {
                self.sh(&format!("{command} --passphrase-file {key}"));
            }
            let with_removed = format!("{command} --passphrase-file removed");
            self.scratch.refused(&with_removed, "passphrase");
        }
    }

    fn check_archive(&self) {
        let verified = self.json("varvefs verify $unlock --json dumps");
        let kinds: Vec<String> = (verified["whole"].as_array().unwrap().iter())
            .map(|whole| format!("{} {}", whole["segment"], whole["kind"].as_str().unwrap()))
            .collect();
        assert_eq!(
            kinds[..4],
            ["1 dump", "2 pruned", "4 incremental", "5 incremental"]
        );

        self.sh("cp v.img archive.img");
        self.mount("archive.img");
        let status = self.json("varvefs status --json m");
        assert_eq!(status["only_in_dumps"]["offloaded_files"], 1);
        assert!(!status["last_scrub"].is_null());

        let schedule = &named(&status["places"], "golden")["schedule"];
        assert_eq!(schedule["every_seconds"], 7 * 24 * 3600);
        assert_eq!(schedule["keep"]["last"], 9);
        assert_eq!(schedule["keep"]["monthly"], 12);
        assert!(!named(&status["places"], "lost")["failure"].is_null());

        // A mount would list only the CIFs of whoever runs the test.
        let places = self.json("varvefs places $unlock --json --cifs v.img");
        assert_eq!(
            named(&places, "golden")["cleared"][0],
            self.sh("cat cleared-id")
        );
        self.sh("varvefs retrieve $(cat cleared-id) m/filed --from dumps
                 seq 1000 | cmp - m/filed/numbers; varvefs umount m");
    }
}

#[test]
fn every_feature_bit_has_a_volume_dumps_and_a_stream_that_stay_whole() {
    for &feature in Feature::ALL {
        eprintln!("{feature:?}");
        Golden::of(feature).check_all();
    }
}

#[test]
fn each_key_opens_the_volume_and_its_backup() {
    Golden::of(Feature::Keys).check_keys();
}

#[test]
fn parity_still_mends_a_closing_and_an_interim_group() {
    let golden = Golden::of(Feature::Parity);
    let mut image = fs::read(golden.scratch.path("v.img")).unwrap();
    for text in ["a long file", "the last small file"] {
        let page = memchr::memmem::find(&image, text.as_bytes()).unwrap() / 4096 * 4096;
        image[page..page + 4096].fill(0);
    }
    fs::write(golden.scratch.path("v.img"), &image).unwrap();

    // Without the backups, only parity can supply those pages.
    golden.sh("rm -r dumps; varvefs mount v.img m; diff -r --no-dereference expected/live m");
    golden.scratch.finish();
}

#[test]
fn pruned_and_expunged_backups_and_the_records_of_places_stay_whole() {
    let golden = Golden::unpack("archive", &[]);
    golden.check_archive();
    golden.check_all();
}

#[test]
fn a_volume_with_all_the_bits_of_this_release_stays_whole() {
    let features = [
        Feature::Parity,
        Feature::Restore,
        Feature::Protection,
        Feature::Reservations,
        Feature::Keys,
        Feature::Handover,
        Feature::Aegis,
    ];
    let golden = Golden::unpack("all", &features);
    golden.check_keys();
    golden.check_archive();
    golden.check_all();
}
