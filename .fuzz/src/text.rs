//! The target `text`: what users type or keep in files, what the kernel prints, and the JSON between
//! the programs and a daemon. Nothing that is parsed here is carried out.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::sync::{LazyLock, Mutex};

use clap::{CommandFactory, FromArgMatches};
use serde::de::DeserializeOwned;
use varvefs::control::{Request, table};
use varvefs::format::{KeyRing, decode};
use varvefs::fuse::{MountOptions, closing, layers_of};
use varvefs::{CifId, CipherKind, Parity, Passphrase, Profile, cli};

use super::decoders::key_rings;
use super::edits::{Decoder, feed};

const PASSPHRASES: [&[u8]; 6] = [
    b"open sesame\r\n",
    b"\xef\xbb\xbfcafe\xcc\x81\n",
    b"caf\xe9 cr\xe8me",
    b"\xff\xfeo\0p\0\xe9\0\n\0",
    b"\0\0\0o\0\0\0p\0\0\0\n",
    b"0123-4567-89AB-CDEF-GHJK-MNPQ-RSTV-WXYZ\n",
];

const REQUESTS: [&str; 5] = [
    r#""Status""#,
    r#"{"Grow":{"size_bytes":9}}"#,
    r#"{"Tune":{"parity":"3%","label":"x","compression":"zstd"}}"#,
    r#"{"Archive":"Schedules"}"#,
    r#"{"Archive":{"Backup":{"to":{"location":{"Unix":[100]},"variables":[["A","b"]],"passphrase":[7]},"full":true,"variables":[]}}}"#,
];

const CLOSING_LINES: [&str; 6] = [
    r#""Close""#,
    r#"{"Remount":["ro"]}"#,
    r#"{"device":7,"source":"v.img","is_mounted":true,"namespace":4}"#,
    r#"{"Refused":{"errno":5,"reason":"no","has_stopped":false}}"#,
    r#"{"Image":null}"#,
    r#"{"Closed":{"warning":"late"}}"#,
];

const MOUNT_OPTIONS: [&str; 3] = [
    "ro,noatime,cache=512M,idle=1.5,cleaner=greedy,log=file",
    r#"standby="a, b",standby_timeout=2s,standby_required"#,
    "remount,allow_other,dumps=/nowhere,passphrase_command=true",
];

const MOUNTS: [&str; 2] = [
    r"9 1 0:4 / /a\040b rw,nosuid shared:1 - fuse.varvefs /v.img ro,user_id=7",
    r"9 1 0:4 / /o rw - overlay o rw,lowerdir=/a\040b:/c\134:d::e,lowerdir+=/f,upperdir=/h",
];

const COMMAND_LINES: [&str; 6] = [
    "mount --create 1.5G v.img m",
    "tune m --parity 3% --compress zstd",
    "view read m/v body:1K:20",
    "view create m/v --new body:4K",
    "cif create m/c --groups head,body:temporary",
    "backups prune dumps --keep-last 3",
];

pub static DECODERS: LazyLock<Vec<Decoder>> = LazyLock::new(|| {
    vec![
        Decoder::new("passphrase file", &PASSPHRASES, |bytes| {
            Passphrase::from_file(bytes).inspect(try_on_keys).is_ok()
        }),
        Decoder::new(
            "typed passphrase",
            &[b"caf\xe9x\x7f\x1b[A \x17y"],
            |bytes| {
                try_on_keys(&Passphrase::typed(bytes, bytes));
                true
            },
        ),
        Decoder::new("request", &REQUESTS, request),
        Decoder::new("line of the closing socket", &CLOSING_LINES, |bytes| {
            is_json::<closing::Message>(bytes)
                | is_json::<closing::Greeting>(bytes)
                | is_json::<closing::Reply>(bytes)
                | is_json::<closing::Report>(bytes)
        }),
        Decoder::new("mount options", &MOUNT_OPTIONS, mount_options),
        Decoder::new("mountinfo", &MOUNTS, |line| {
            table::parse_entry(line).is_some() | !layers_of(line).is_empty()
        }),
        Decoder::new(
            "time",
            &[
                "2030-01-31 18:00",
                "2030-01-31T18:00:00.5+02:00",
                "6 months ago",
                "30d",
            ],
            |bytes| cli::parse_time(&text(bytes)).is_ok(),
        ),
        Decoder::new("interval", &["daily", "6h", "2 months"], |bytes| {
            cli::parse_interval(&text(bytes)).is_ok()
        }),
        Decoder::new("size", &["1.5 GiB", "4096", "10%"], |bytes| {
            cli::amount_in_bytes(Some(&text(bytes)), u64::MAX).is_ok()
        }),
        Decoder::new("parity", &["2.25%", "off"], parity),
        Decoder::new("profile", &["secret"], |bytes| {
            text(bytes).parse::<Profile>().is_ok()
        }),
        Decoder::new("id of a CIF", &["3.1"], |bytes| {
            text(bytes).parse::<CifId>().is_ok()
        }),
        Decoder::new("field", &["body:1K=text", "body:end=-"], |bytes| {
            cli::parse_item(OsStr::from_bytes(bytes)).is_ok()
        }),
        Decoder::new("command line", &COMMAND_LINES, command_line),
        #[cfg(feature = "s3")]
        Decoder::new(
            "AWS profile",
            &["# x\n[profile a]\nregion = b\ns3 =\n  endpoint_url = c\n"],
            |bytes| {
                !varvefs::archive::dumps::profile_section(&text(bytes), &["profile a"]).is_empty()
            },
        ),
        #[cfg(feature = "sftp")]
        Decoder::new(
            "SFTP address",
            &["sftp://me@host:22/~/a", "sftp://[::1]/a"],
            sftp_address,
        ),
    ]
});

pub fn run(input: &[u8]) {
    feed(&DECODERS, input);
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn is_json<T: DeserializeOwned>(bytes: &[u8]) -> bool {
    serde_json::from_slice::<T>(bytes).is_ok()
}

/// Makes every form of a passphrase: for a key of varvefs 1.0, for a later one and for a recovery key.
fn try_on_keys(passphrase: &Passphrase) {
    static RINGS: LazyLock<[KeyRing; 2]> = LazyLock::new(|| {
        let [mut old, new] = key_rings().expect("the rings can be made");
        // A wrapping of varvefs 1.0 has zeros for the counter, which is the last third of the nonce.
        let tag_start = old.len() - 16;
        old[tag_start - 8..tag_start].fill(0);
        [old, new].map(|bytes| decode("ring", &bytes).expect("the ring is whole"))
    });
    for ring in RINGS.iter() {
        let _ = ring.unlock(CipherKind::XChaCha20Poly1305, passphrase, b"identity");
    }
}

fn request(bytes: &[u8]) -> bool {
    let Ok(request) = serde_json::from_slice::<Request>(bytes) else {
        return false;
    };
    let again = serde_json::to_vec(&request).expect("a request can be encoded");
    assert!(is_json::<Request>(&again));
    true
}

fn mount_options(bytes: &[u8]) -> bool {
    let list = text(bytes);
    // The option `dumps` opens its place, and the fuzzer must never make up an address for that.
    if list.contains(':') {
        return false;
    }
    MountOptions::known_in(&list).for_each(drop);
    MountOptions::parse([&*list]).is_ok()
}

fn parity(bytes: &[u8]) -> bool {
    let Ok(parity) = text(bytes).parse::<Parity>() else {
        return false;
    };
    assert_eq!(parity.to_string().parse(), Ok(parity));
    true
}

fn command_line(bytes: &[u8]) -> bool {
    // Making it takes far longer than one use.
    static COMMAND: LazyLock<Mutex<clap::Command>> =
        LazyLock::new(|| Mutex::new(cli::Arguments::command()));
    let words = bytes.split(|&byte| byte == b' ').map(OsStr::from_bytes);
    let line = [OsStr::new("varvefs")].into_iter().chain(words);
    let matches = COMMAND
        .lock()
        .expect("no panic")
        .try_get_matches_from_mut(line);
    matches.is_ok_and(|matches| cli::Arguments::from_arg_matches(&matches).is_ok())
}

#[cfg(feature = "sftp")]
fn sftp_address(bytes: &[u8]) -> bool {
    let Ok(address) = varvefs::archive::dumps::SftpAddress::parse(&text(bytes)) else {
        return false;
    };
    for word in address.user.iter().chain([&address.host]) {
        let is_plain = |letter: char| letter.is_ascii_alphanumeric() || "_.-@+:".contains(letter);
        assert!(
            !word.starts_with('-') && word.chars().all(is_plain),
            "ssh could misread {word:?}"
        );
    }
    true
}
