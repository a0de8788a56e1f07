//! Several callers at once, which several request threads serve, and writers that go past the cache.

use std::fs::{self, File, OpenOptions};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::support::{Scratch, noise, scale};

#[test]
fn callers_that_save_and_read_the_same_files_at_once_see_only_whole_versions() {
    let scratch = Scratch::mounted("256M");
    // A version's first byte says what all its bytes are.
    let version = |number: u8| {
        let mut bytes = noise(number.into(), 1 + usize::from(number) * 300);
        bytes[0] = number;
        bytes
    };
    for file in 0..3 {
        fs::write(scratch.path(&format!("m/{file}")), version(0)).unwrap();
    }

    std::thread::scope(|scope| {
        for caller in 0..6 {
            let scratch = &scratch;
            scope.spawn(move || {
                let mut random = fastrand::Rng::with_seed(caller);
                for _ in 0..400 * scale() {
                    let path = scratch.path(&format!("m/{}", random.u8(0..3)));
                    if random.bool() {
                        let bytes = fs::read(&path).unwrap();
                        assert!(bytes == version(bytes[0]));
                        continue;
                    }
                    let draft = scratch.path(&format!("m/draft{caller}"));
                    fs::write(&draft, version(random.u8(..))).unwrap();
                    File::open(&draft).unwrap().sync_all().unwrap();
                    fs::rename(&draft, &path).unwrap();
                }
            });
        }
    });
    scratch.sh("md5sum m/* > sums; varvefs umount m; fsck-varvefs -n -f v.img");
    scratch.sh("varvefs mount v.img m; md5sum -c sums");
}

#[test]
fn readers_never_get_an_older_block_than_a_write_only_descriptor_has_written() {
    let scratch = Scratch::mounted("64M");
    let path = scratch.path("m/f");
    fs::write(&path, [0; 3 * 4096]).unwrap();
    scratch.sh("varvefs umount m; varvefs mount v.img m");
    let writer = OpenOptions::new().write(true).open(&path).unwrap();
    let written = AtomicU64::new(0);
    let is_done = AtomicBool::new(false);

    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let reader = File::open(&path).unwrap();
                while !is_done.load(SeqCst) {
                    let at_least = written.load(SeqCst);
                    let mut bytes = [0; 8];
                    reader.read_exact_at(&mut bytes, 4096).unwrap();
                    assert!(u64::from_le_bytes(bytes) >= at_least);
                    std::thread::yield_now();
                }
            });
        }
        for count in 1..=1000 * scale() {
            if writer.write_all_at(&count.to_le_bytes(), 4096).is_err() {
                break;
            }
            written.store(count, SeqCst);
        }
        is_done.store(true, SeqCst);
    });
    assert_eq!(written.into_inner(), 1000 * scale());
}

#[test]
fn a_reader_of_a_log_gets_each_line_as_soon_as_it_is_appended() {
    let scratch = Scratch::mounted("64M");
    let path = scratch.path("m/log");
    let mut expected = noise(1, 2 << 20);
    fs::write(&path, &expected).unwrap();
    scratch.sh("varvefs umount m; varvefs mount v.img m");
    let mut log = OpenOptions::new().append(true).open(&path).unwrap();
    let reader = File::open(&path).unwrap();

    for number in 0..500 {
        let line = format!("line {number}\n");
        log.write_all(line.as_bytes()).unwrap();
        let mut found = vec![0; line.len()];
        reader
            .read_exact_at(&mut found, expected.len() as u64)
            .unwrap();
        assert_eq!(found, line.as_bytes());
        expected.extend(found);
    }
    assert!(fs::read(&path).unwrap() == expected);
}

#[test]
fn a_mount_that_several_threads_have_served_ends_when_it_is_unmounted() {
    let scratch = Scratch::new();
    for callers in [0, 1, 6] {
        scratch.sh(&format!(
            "varvefs mount -f --create 64M v.img m & daemon=$!
             until mountpoint -q m; do sleep 0.01; done
             seq {callers} | xargs -r -P 6 -I @ dd if=/dev/zero of=m/@ bs=100 count=500 status=none
             fusermount3 -u m; wait $daemon"
        ));
    }
}

#[test]
fn a_synchronous_write_past_the_cache_survives_the_daemon() {
    let scratch = Scratch::mounted("64M");
    scratch.sh("printf old > m/log; printf old > m/small; varvefs umount m");

    // An fsync saves all that came before it, so each write has a daemon of its own.
    for (options, file, operands, expected) in [
        ("rw", "created", "oflag=sync", "new"),
        ("rw", "log", "oflag=dsync,append conv=notrunc", "oldnew"),
        ("rw", "small", "oflag=dsync", "new"),
        ("sync", "mounted", "", "new"),
    ] {
        let daemon = scratch.daemon(&["-o", options]);
        scratch.sh(&format!("printf new | dd of=m/{file} {operands}"));
        drop(daemon);

        scratch.sh("varvefs mount v.img m");
        assert_eq!(scratch.sh(&format!("cat m/{file}")), expected, "{file}");
        scratch.finish();
    }
}

/// Counts the writes that a mapping undoes by changing another byte of their page, and prints that byte.
/// The mapping has a descriptor of its own if the writer's cannot read.
const MAPPING_RACE: &str = r#"
import mmap, os, signal, sys, time
path, mode, rounds = sys.argv[1:]
writer = os.open(path, getattr(os, mode) | os.O_CREAT)
os.pwrite(writer, bytes(4096), 0)
other = writer if mode == "O_RDWR" else os.open(path, os.O_RDWR)
page = mmap.mmap(other, 4096)
child = os.fork()
if child == 0:
    signal.alarm(60)
    while True:
        page[100] = 1
        time.sleep(1e-6)
lost = 0
for count in range(1, int(rounds)):
    os.pwrite(writer, count.to_bytes(8, "little"), 0)
    lost += os.pread(other, 8, 0) != count.to_bytes(8, "little")
os.kill(child, signal.SIGKILL)
os.wait()
print(lost, page[100], end="")
"#;

#[test]
fn a_mapping_undoes_no_write_to_other_bytes_of_its_page() {
    let scratch = Scratch::mounted("64M");
    fs::write(scratch.path("race.py"), MAPPING_RACE).unwrap();
    assert_eq!(scratch.sh("python3 race.py m/f O_WRONLY 1200"), "0 1");
}

/// Each round used to be a deadlock, which only a timeout of five seconds broke.
#[test]
fn a_writeback_and_an_invalidation_do_not_wait_for_each_other() {
    let scratch = Scratch::mounted("32M");
    let script = r#"
import mmap, os
mapped, other = (os.open(path, os.O_RDWR) for path in ("m/c/v", "m/c/w"))
os.pwrite(mapped, bytes(8192), 0)
page = mmap.mmap(mapped, 4096)
seen = mmap.mmap(other, 4096, prot=mmap.PROT_READ)
for count in range(1, 20):
    page[0] = count
    os.pwrite(other, b"x", 5000)
    assert seen[0] == count
    page[1] = count
    page.flush()
    assert seen[1] == count
"#;
    fs::write(scratch.path("share.py"), script).unwrap();
    scratch.sh(
        "varvefs cif create m/c --groups b; varvefs view create m/c/v --new b
        varvefs view create m/c/w --from m/c/v --write b; timeout 45 python3 share.py",
    );
}

#[test]
fn a_write_to_a_mapped_file_that_fails_for_lack_of_room_has_written_nothing() {
    let scratch = Scratch::mounted("32M");
    let script = r#"
import errno, mmap, os
file = os.open("m/secret/f", os.O_RDWR | os.O_CREAT)
end = os.pwrite(file, bytes(4096), 0)
page = mmap.mmap(file, 4096, prot=mmap.PROT_READ)
try:
    while True:
        page.madvise(mmap.MADV_DONTNEED)
        os.posix_fadvise(file, 0, 0, os.POSIX_FADV_DONTNEED)
        page[0]
        end += os.pwrite(file, os.urandom(65536), end)
except OSError as error:
    print(errno.errorcode[error.errno], len(os.pread(file, 65536, end)), end="")
"#;
    fs::write(scratch.path("fill.py"), script).unwrap();
    scratch.sh("varvefs cif create m/secret --profile top-secret");
    assert_eq!(scratch.sh("python3 fill.py"), "ENOSPC 0");
}

#[test]
fn a_mapping_undoes_no_write_to_a_file_that_always_bypasses_the_cache() {
    let scratch = Scratch::mounted("64M");
    fs::write(scratch.path("race.py"), MAPPING_RACE).unwrap();
    scratch.sh("varvefs umount m; varvefs mount -o strictatime v.img m
        varvefs cif create m/secret --profile top-secret; varvefs cif create m/c --groups h,b
        varvefs view create m/c/v --new h,b; varvefs view create m/c/w --new h,b");

    for path in ["m/f", "m/secret/f", "m/c/v", "m/c/.varve/fields/w/b"] {
        let found = scratch.sh(&format!("python3 race.py {path} O_RDWR 400"));
        assert_eq!(found, "0 1", "{path}");
    }
}

#[test]
fn one_read_of_a_view_gets_all_of_a_write_to_its_fields_or_none() {
    let scratch = Scratch::mounted("64M");
    let write = |text: &str| format!("varvefs view write m/c/v --text h={text} --text b={text}");
    let short = write("aa");
    let long = write("bbbb");
    scratch.sh(&format!(
        "varvefs cif create m/c --groups h,b; varvefs view create m/c/v --new h,b; {short}"
    ));

    std::thread::scope(|scope| {
        let writer =
            scope.spawn(|| scratch.sh(&format!("for _ in {{1..100}}; do {long}; {short}; done")));
        while !writer.is_finished() {
            let mut bytes = [0; 100];
            let view = File::open(scratch.path("m/c/v")).unwrap();
            let length = view.read_at(&mut bytes, 0).unwrap();
            let found = String::from_utf8_lossy(&bytes[..length]);
            assert!(found == "aaaa" || found == "bbbbbbbb", "{found}");
        }
    });
}
