//! The line on health, `status --check` and `status --prometheus`, from each cause to its remedy.

use rustix::process::{Pid, Signal, kill_process};

use crate::standby::await_state;
use crate::support::{Scratch, wait_until};

fn check_code(scratch: &Scratch, arguments: &str) -> i32 {
    let checked = scratch.try_sh(&format!("varvefs status --check {arguments}"));
    let code = checked.status.code().unwrap();
    let is_silent = checked.stdout.is_empty() && checked.stderr.is_empty();
    assert_eq!(is_silent, code == 0, "{checked:?}");
    code
}

/// Asserts the exit code of the check, and that the first line of the status has `text`.
#[track_caller]
pub fn assert_health(scratch: &Scratch, target: &str, code: i32, text: &str) {
    let status = scratch.sh(&format!("varvefs status {target}"));
    let line = status.lines().next().unwrap();
    let verdict = line.strip_prefix("health").unwrap().trim_start();
    assert!(verdict.contains(text), "{line}");
    assert_eq!(verdict.starts_with("good"), code == 0, "{line}");
    assert_eq!(check_code(scratch, target), code, "{line}");
}

/// Runs the command that the status suggests, from another directory.
pub fn follow_advice(scratch: &Scratch, target: &str) {
    let status = scratch.json(&format!("varvefs status --json {target}"));
    let command = status["health"]["problems"][0]["command"].as_str().unwrap();
    assert!(
        status["health"]["summary"]
            .as_str()
            .unwrap()
            .ends_with(command)
    );
    scratch.sh(&format!("cd /; {command}"));
}

/// Damages every copy of `bytes` in the image.
fn destroy(scratch: &Scratch, bytes: &[u8]) {
    let mut image = std::fs::read(scratch.path("v.img")).unwrap();
    for offset in Vec::from_iter(memchr::memmem::find_iter(&image, bytes)) {
        image[offset] = b'X';
    }
    std::fs::write(scratch.path("v.img"), image).unwrap();
}

/// Damages both copies of each block of inodes in which one has this time.
fn destroy_inodes(scratch: &Scratch, seconds: i64) {
    destroy(scratch, postcard::to_slice(&seconds, &mut [0; 10]).unwrap());
}

/// Runs `script` on a volume without parity, destroys every copy of `marker`, and mounts it again.
fn with_damage(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "mkfs-varvefs --size 32M --parity off v.img; varvefs mount v.img m; {script}; varvefs umount m"
    ));
    destroy(&scratch, b"marker");
    scratch.sh("varvefs mount -o log=log v.img m");
    scratch
}

fn await_good(scratch: &Scratch) {
    wait_until("the health is good", || check_code(scratch, "m") == 0);
}

#[test]
fn the_page_on_monitoring_does_what_it_says() {
    Scratch::new().follow(include_str!("../../docs/monitoring.md"));
}

#[test]
fn damage_counts_until_no_file_and_no_snapshot_has_it() {
    let scratch = with_damage("echo marker > m/f; varvefs snapshot create m s");
    scratch.refused("cat m/f", "Input/output error");
    assert_health(&scratch, "m", 4, "the file /f cannot be read");
    assert_eq!(
        check_code(&scratch, "m --min-free 1T --max-backup-age 1d"),
        4 + 8 + 32
    );

    scratch.sh("rm m/f; varvefs umount m");
    assert_health(&scratch, "v.img", 4, "or its snapshots cannot be read");

    scratch.sh("varvefs mount v.img m; varvefs snapshot delete m s --yes");
    await_good(&scratch);
    assert_eq!(scratch.json("varvefs status --json m")["lost_blocks"], 1);
}

#[test]
fn damage_counts_for_more_files_than_are_listed_and_ends_with_an_overwrite() {
    let scratch = with_damage("for n in {1..140}; do echo marker > m/$n; done");
    scratch.sh("! cat m/{1..140} 2> /dev/null");
    assert_health(&scratch, "m", 4, "at least 128 files cannot be read");
    scratch.sh("rm m/{1..139}");
    assert_health(&scratch, "m", 4, "cannot be read");

    scratch.sh("dd if=/dev/zero of=m/140 bs=4K count=1 conv=notrunc,fsync status=none");
    await_good(&scratch);
}

#[test]
fn a_directory_that_cannot_be_listed_is_damage() {
    let scratch = with_damage("mkdir m/d; touch m/d/marker");
    scratch.sh("! ls m/d");
    assert_health(&scratch, "m", 4, "cannot be read");

    scratch.sh("! varvefs scrub m");
    assert_health(&scratch, "m", 4, "the directory /d cannot be read");
    assert_health(&scratch, "m", 4, "; varvefs fsck -y");
    scratch.sh("varvefs umount m; fsck-varvefs -y v.img || test $? = 1");
    assert_health(&scratch, "v.img", 0, "good");
}

#[test]
fn a_restore_of_a_damaged_file_fails_and_a_failed_scrub_is_not_advised_again() {
    let scratch = with_damage("echo marker > m/f; varvefs snapshot create m s");
    scratch.refused("varvefs scrub m", "could not be mended");
    assert_health(
        &scratch,
        "m",
        4,
        "1 file, and 1 in snapshots, cannot be read",
    );
    assert_health(&scratch, "m", 4, "A scrub could not mend that");

    for destination in ["", "--to m/g"] {
        let restore = format!("varvefs restore m/f --snapshot s {destination}");
        scratch.refused(&restore, "1 file cannot be read in full");
    }
}

#[test]
fn a_file_that_a_repair_has_guessed_in_a_snapshot_is_damage() {
    let scratch = Scratch::new();
    scratch.sh(
        "mkfs-varvefs --size 32M --parity off v.img; varvefs mount v.img m
        mkdir m/d; touch m/d/{1..60}; echo content > m/f; touch -d @1801675106 m/f
        varvefs snapshot create m s; varvefs umount m",
    );
    destroy_inodes(&scratch, 1_801_675_106);

    scratch.sh("fsck-varvefs -y v.img || test $? = 1; varvefs mount -o log=log v.img m");
    assert_health(&scratch, "m", 4, "/.varve/snapshots/s/f cannot be read");
    scratch.refused("varvefs scrub m", "a repair has given up");
    scratch.refused("cat m/.varve/snapshots/s/f", "Input/output error");
    wait_until("the log has the read", || {
        scratch
            .sh("cat log")
            .contains("a snapshot cannot be changed")
    });

    scratch.sh("varvefs snapshot delete m s --yes; varvefs scrub m");
    await_good(&scratch);
}

#[test]
fn a_damaged_root_sends_commands_to_the_image() {
    let scratch = Scratch::new();
    scratch.sh(
        "mkfs-varvefs --size 32M --parity off v.img; varvefs mount v.img m
        touch -d @1801675106 m; varvefs umount m",
    );
    destroy_inodes(&scratch, 1_801_675_106);
    scratch.sh("varvefs mount v.img m");
    for command in ["varvefs status m", "varvefs scrub m"] {
        scratch.refused(command, "give this command the image");
    }
}

#[test]
fn damage_that_only_the_cleaner_has_met_counts_until_its_file_is_gone() {
    let scratch = with_damage(
        "echo marker > m/f; sync m/f; head -c 3M /dev/urandom > m/dead; sync m/dead; rm m/dead",
    );
    scratch.refused("varvefs clean m", "damaged blocks");
    assert_health(&scratch, "m", 4, "cannot be read");

    scratch.sh("rm m/f");
    await_good(&scratch);
}

/// Runs `script`, destroys both copies of the sixth leaf of the label table, and mounts the volume again.
fn with_lost_label_page(script: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.sh(&format!(
        "mkfs-varvefs --size 32M --parity off v.img; varvefs mount v.img m; {script}; varvefs umount m"
    ));

    let inspected = scratch.json("varvefs inspect --all --json v.img");
    let mut entries = inspected["summaries"].as_array().unwrap().iter();
    let leaf = entries
        .rfind(|entry| entry["kind"] == "label-page" && entry["level"] == 0 && entry["offset"] == 5)
        .unwrap();
    let [address, length] = ["address", "bytes"].map(|key| leaf[key].as_u64().unwrap() as usize);
    let mut image = std::fs::read(scratch.path("v.img")).unwrap();
    for copy in Vec::from_iter(memchr::memmem::find_iter(
        &image,
        &image[address..][..length],
    )) {
        image[copy] ^= 1;
    }
    std::fs::write(scratch.path("v.img"), image).unwrap();

    scratch.sh("varvefs mount -o log=log v.img m");
    scratch
}

#[test]
fn a_lost_page_of_labels_is_damage_once_a_listing_has_met_it() {
    let scratch = with_lost_label_page("mkdir m/{1..300}; touch m/{1..300}/f");
    scratch.sh("! ls -R m");
    assert_health(&scratch, "m", 4, "cannot be read");

    scratch.sh("varvefs umount m");
    assert_health(&scratch, "v.img", 4, "cannot be read");
}

#[test]
fn a_lost_page_of_labels_that_a_scrub_has_found_is_damage_until_a_repair() {
    let scratch = with_lost_label_page("head -c 2M /dev/urandom > m/f");
    scratch.sh("rm m/f");
    scratch.refused("varvefs scrub m", "could not be mended");
    assert_health(&scratch, "m", 4, "cannot be read");

    scratch.sh("varvefs umount m; varvefs fsck -y v.img || test $? = 1");
    assert_health(&scratch, "v.img", 0, "good");
}

#[test]
fn content_that_is_only_in_a_backup_must_be_within_reach() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("head -c 1M /dev/urandom > m/f; varvefs backup m usb/a
        echo more >> m/f; echo late > m/g; varvefs backup m usb/a; varvefs offload m --yes");
    assert_health(&scratch, "m", 0, "backed up");

    scratch.sh("mv usb/a/00000001.dump .");
    assert_health(
        &scratch,
        "m",
        4 + 8,
        "00000001.dump: the segment is not there",
    );
    scratch.sh("mv 00000001.dump usb/a");
    assert_health(&scratch, "m", 0, "good");

    // Only the snapshot has `g`, and the second place stands in for `f` alone.
    scratch.sh("varvefs snapshot create m s; rm m/g; varvefs backup m other; mv usb away");
    assert_health(&scratch, "m", 4, "cannot be reached");
    scratch.sh("varvefs snapshot delete m s --yes");
    assert_health(&scratch, "m", 0, "good");

    scratch.sh("varvefs umount m; mv other gone");
    assert_health(&scratch, "v.img", 4, "cannot be reached");
}

#[test]
fn the_suggested_commands_mend_a_backup_and_low_space_on_any_path() {
    let scratch = Scratch::new();
    let target = r"$'it\'s \n\e[2J\xff m'";
    let place = r#"'usb/$a "b"'"#;
    scratch.sh(&format!("varvefs mount --create 32M v.img {target}"));
    assert_health(&scratch, target, 0, "no backup is recorded");
    assert_eq!(
        check_code(&scratch, &format!("{target} --max-backup-age 1y")),
        8
    );

    scratch.sh(&format!(
        "varvefs backup {target} {place}; mv usb away; ! varvefs backup {target} {place}; mv away usb"
    ));
    assert_health(&scratch, target, 8, "has failed");
    follow_advice(&scratch, target);
    assert_health(&scratch, target, 0, "backed up");

    scratch.sh(&format!(
        "varvefs thresholds set {target} --warning 90%; head -c 5M /dev/urandom > {target}/f"
    ));
    assert_health(&scratch, target, 32, "is free, which is under");
    follow_advice(&scratch, target);
    assert_health(&scratch, target, 0, "good");
}

#[test]
fn a_schedule_that_is_not_followed_is_a_problem_until_it_is_approved() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "varvefs backup m usb; varvefs backups auto m usb; varvefs umount m
        mv v.img moved.img; varvefs mount moved.img m",
    );
    assert_health(&scratch, "m", 8, "not approved");
    follow_advice(&scratch, "m");
    assert_health(&scratch, "m", 0, "good");
}

#[test]
fn a_deleted_image_is_a_problem() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("rm v.img");
    assert_health(&scratch, "m", 4, "/m --save-to NEW_IMAGE");
}

#[test]
fn a_standby_counts_while_it_is_lost_and_its_image_is_no_primary() {
    let scratch = Scratch::new();
    let standby = "test -e up && echo $$ > pid && exec varvefs standby s.img";
    scratch.sh(&format!(
        "touch up; varvefs mount --create 32M --standby '{standby}' v.img m"
    ));
    await_state(&scratch, "caught-up");
    scratch.sh("rm up; kill $(cat pid)");
    await_state(&scratch, "lost");
    assert_health(&scratch, "m", 16, "the standby is lost");

    scratch.sh("touch up");
    await_state(&scratch, "caught-up");
    assert_health(&scratch, "m", 0, "good");

    scratch.sh("echo x > m/f; varvefs sync m; cp v.img crashed.img; varvefs umount m");
    assert_health(&scratch, "crashed.img", 16, "may hold newer data");
    assert_health(&scratch, "v.img", 0, "not mounted");
    assert_health(&scratch, "s.img", 16, "a standby's image");
    follow_advice(&scratch, "s.img");
    assert_health(&scratch, "s.img", 0, "good");
}

#[test]
fn a_check_fails_when_it_cannot_tell() {
    let scratch = Scratch::new();
    assert_eq!(check_code(&scratch, "m"), 1);
    assert_eq!(check_code(&scratch, "absent"), 1);

    let daemon = scratch.daemon(&["--create", "32M"]);
    scratch.sh("mkdir m/inner; varvefs sync m; varvefs status m/inner");
    assert_eq!(check_code(&scratch, "m"), 0);
    assert_eq!(check_code(&scratch, "m/inner"), 1);
    for misuse in ["--prometheus", "--map", "--min-free much"] {
        assert_eq!(check_code(&scratch, &format!("m {misuse}")), 2);
    }
    let as_json = scratch.try_sh("varvefs --json status m --prometheus");
    assert_eq!(as_json.status.code(), Some(2));

    kill_process(Pid::from_child(&daemon.0), Signal::STOP).unwrap();
    let hanging = "varvefs status --check --timeout 1s m";
    assert_eq!(scratch.refused(hanging, "has not answered"), 1);

    drop(daemon);
    assert_eq!(check_code(&scratch, "m"), 1);
    let metrics = scratch.sh("! varvefs status --prometheus m");
    assert!(
        metrics.ends_with("/m\"} 0") && metrics.lines().count() == 3,
        "{metrics}"
    );
    assert_health(&scratch, "v.img", 0, "not unmounted cleanly");
}

#[test]
fn names_stay_text_in_every_output() {
    let name = r#"$'a"} 1\nforged \\\e[2J\xe2\x80\xae'"#;
    let label = r#"$'a"} 1 \\\xe2\x80\xae'"#;
    let scratch = with_damage(&format!(
        r"varvefs tune m --label {label}; varvefs backup m {name}$'\xff'; echo marker > m/{name}$'\xff'"
    ));
    scratch.sh("! cat m/a* 2> /dev/null");

    for mode in ["", "--check", "--prometheus"] {
        let output = scratch.try_sh(&format!("varvefs status m {mode}")).stdout;
        let text = String::from_utf8(output).unwrap();
        assert!(
            text.contains("forged") && !text.contains("\nforged"),
            "{text}"
        );
        assert!(!text.contains(['\x1b', '\u{202e}']), "{text:?}");
    }
}
