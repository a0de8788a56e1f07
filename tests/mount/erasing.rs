//! What `expunge` says of backups, dumps and the standby, and the commands that it prints.

use serde_json::{Value, json};

use crate::standby::await_state;
use crate::support::{Scratch, on_terminal};

/// Runs each of the printed commands.
fn run_all(scratch: &Scratch, commands: &Value) {
    let commands = commands.as_array().unwrap();
    assert!(!commands.is_empty());
    for command in commands {
        scratch.sh(&format!("{} --yes", command.as_str().unwrap()));
    }
}

/// The files that a backup has.
fn files_in(scratch: &Scratch, place: &str, segment: u32) -> String {
    scratch.sh(&format!(
        "rm -rf out; varvefs extract {place} out --segment {segment} > /dev/null
         find out -type f -printf '%P\\n' | sort"
    ))
}

#[test]
fn the_printed_command_finds_a_file_that_the_backup_has_at_another_path() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir m/b m/d; echo S > m/b/w; echo K > m/b/keep; echo T > m/loose; varvefs backup m bk
         mv m/b m/b2; mv m/loose m/d",
    );
    let done = scratch.json("varvefs expunge --yes --json m/b2/w m/d");
    run_all(&scratch, &done["commands_for_places"]);
    assert_eq!(files_in(&scratch, "bk", 1), "b/keep");
}

#[test]
fn inodes_take_nothing_that_the_volume_has() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("echo K > m/keep; varvefs backup m bk
         varvefs expunge --yes --by-path m/none --inodes 0+999@0+99999999999 --dumps bk
         grep K m/keep");
    assert_eq!(files_in(&scratch, "bk", 1), "keep");
}

#[test]
fn a_path_through_a_symbolic_link_is_resolved_or_explained() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir m/Docs; echo 1 > m/Docs/c; ln -s Docs m/d; varvefs backup m bk
         sed -i s/1/2/ m/Docs/c",
    );
    let advice = format!(
        "m/d is a symbolic link, which --by-path does not follow; for the file that it leads to, \
         give {}",
        scratch.path("m/Docs/c").display()
    );
    scratch.refused("varvefs expunge --yes --by-path m/d/c --dumps bk", &advice);

    let done = scratch.json("varvefs expunge --yes --json m/d/c");
    run_all(&scratch, &done["commands_for_places"]);
    assert_eq!(files_in(&scratch, "bk", 1), "");
}

#[test]
fn every_place_is_named_after_an_editor_and_one_that_is_away_holds_up_no_other() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir m/c; echo 1 > m/c/h; varvefs store m/c; varvefs dump m shelf
         varvefs backup m away; varvefs backup m usb; mv away gone; sed -i s/1/2/ m/c/h",
    );
    let done = scratch.json("varvefs expunge --yes --json m/c/h");
    let places = ["away", "shelf", "usb"].map(|name| scratch.path(name));
    assert_eq!(done["other_places"], json!(places));

    let commands = done["commands_for_places"].as_array().unwrap();
    run_all(&scratch, &json!(commands[1..]));
    assert_eq!(files_in(&scratch, "usb", 1), "");
}

#[test]
fn the_other_disk_at_the_same_path_is_named() {
    let scratch = Scratch::mounted("32M");
    scratch
        .sh("echo S > m/leak; varvefs backup m h; mv h first; varvefs backup m h --start-afresh");
    let said = scratch.sh("varvefs expunge --dry-run m/leak");
    assert!(said.contains("/h (2 disks have had this path"), "{said}");
    let said = scratch.sh("varvefs expunge --dry-run m/leak --dumps h");
    assert!(said.contains("/h (1 other disk that had"), "{said}");

    let done = scratch.json("varvefs expunge --yes --json --by-path m/leak --dumps h");
    scratch.sh("mv h second; mv first h");
    run_all(&scratch, &done["commands_for_places"]);
    assert_eq!(files_in(&scratch, "h", 1), "");
}

#[test]
fn a_file_that_was_moved_and_edited_goes_from_the_backup_and_the_snapshot() {
    for (path, left) in [("m/case/w", "case\ninbox"), ("m/case", "inbox")] {
        let scratch = Scratch::mounted("32M");
        scratch.sh(
            "mkdir m/inbox m/case; echo SECRET1 > m/inbox/w; varvefs snapshot create m s1
             mv m/inbox/w m/case/w; varvefs backup m bk; sed -i s/1/2/ m/case/w",
        );
        scratch.sh(&format!(
            "varvefs expunge --yes --by-path {path} --dumps bk"
        ));
        assert_eq!(files_in(&scratch, "bk", 1), "");
        assert_eq!(scratch.sh("ls m/.varve/snapshots/s1"), left);
        assert_eq!(scratch.sh("grep -ac SECRET v.img || true"), "0");
        scratch.finish();
    }
}

#[test]
fn a_file_that_lives_on_under_another_name_is_kept_and_named() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("echo 1 > m/w; varvefs backup m bk; mv m/w m/kept");
    let command = "varvefs expunge --yes --json --by-path m/w --dumps bk";
    scratch.refused(command, "under another name, so expunge that: /kept");

    let done = scratch.json(&format!("echo 2 > m/w; {command}"));
    assert_eq!(done["moved"], json!(["/kept"]));
    assert_eq!(scratch.sh("cat m/kept"), "1");
    assert_eq!(files_in(&scratch, "bk", 1), "w");
    run_all(&scratch, &json!([done["command_for_moved"]]));
    assert_eq!(files_in(&scratch, "bk", 1), "");
}

#[test]
fn earlier_paths_are_named_and_a_place_without_the_path_says_so() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "echo 1 > m/first; varvefs backup m bk; sed -i s/1/2/ m/first; varvefs backup m bk
         mv m/first m/second; varvefs snapshot create m s; mv m/second m/third; echo n > m/new",
    );
    let said = scratch.sh("varvefs expunge --yes m/new --dumps bk");
    let advice = "bk has that path; if the file was moved, restored or retrieved, give its earlier";
    assert!(said.contains(advice), "{said}");

    let plan = scratch.json("varvefs expunge --dry-run --json m/third");
    assert_eq!(plan["other_paths"], json!(["/second"]));
    let done = scratch.json("varvefs expunge --yes --json --by-path m/third --dumps bk");
    assert_eq!(done["other_paths"], json!(["/first", "/second"]));
    assert_eq!(files_in(&scratch, "bk", 1), "first");
    run_all(&scratch, &done["commands_for_other_paths"]);
    assert_eq!(files_in(&scratch, "bk", 1), "");
}

#[test]
fn a_report_says_whether_the_files_are_erased() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("touch m/a m/b m/c m/d; varvefs backup m bk; rm m/d");
    for (command, line_count) in [("m/a", "1"), ("m/b --dumps bk", "2")] {
        for (flag, verb) in [("--dry-run", "would erase"), ("--yes", "erased")] {
            let counted = format!("varvefs expunge {flag} {command} | grep -c '^{verb} 1 file'");
            assert_eq!(scratch.sh(&counted), line_count);
        }
    }
    let said = scratch.sh(&on_terminal("varvefs expunge m/c", ":", "y"));
    assert!(said.ends_with("erased what is listed"), "{said}");
    scratch.refused("varvefs expunge --yes m/d", "--by-path --dumps DUMPS");
}

#[test]
fn an_interrupted_expunge_says_that_the_backups_still_have_the_file() {
    let scratch = Scratch::mounted("32M");
    // The expunge waits for the segment that seems to be under way.
    let said = scratch.sh(
        "echo S > m/f; varvefs backup m bk > /dev/null; exec 7> bk/00000002.partial; flock 7
         varvefs expunge --yes m/f --dumps bk > said 2>&1 7>&- &
         while [ -e m/f ]; do sleep 0.02; done; kill $!; if wait $!; then false; fi
         cat said; rm bk/00000002.partial",
    );
    let advice = "bk still have it, so run the same command again";
    assert!(said.contains(advice), "{said}");
    assert!(!said.contains("dump segment"), "{said}");

    scratch.sh("varvefs expunge --yes m/f --dumps bk");
    assert_eq!(files_in(&scratch, "bk", 1), "");
}

#[test]
fn expunge_and_purge_name_a_standby_that_is_lost() {
    let scratch = Scratch::new();
    let standby = "test -e up && echo $$ > pid && exec varvefs standby s.img";
    scratch.sh(&format!(
        "touch up; varvefs mount --create 32M --standby '{standby}' v.img m; touch m/a m/b m/c"
    ));
    await_state(&scratch, "caught-up");
    let done = scratch.json("varvefs expunge --yes --json m/a");
    assert_eq!(done.get("lagging_standby"), Some(&Value::Null));

    scratch.sh("rm up; kill $(cat pid)");
    await_state(&scratch, "lost");
    for command in ["expunge --yes m/b", "purge m", "purge --all --yes m"] {
        let said = scratch.sh(&format!("varvefs {command} 2>&1"));
        let warning = "the standby is not connected, and keeps";
        assert!(said.contains(warning), "{said}");
    }
    for command in ["expunge --yes m/c", "purge m"] {
        let done = scratch.json(&format!("varvefs {command} --json"));
        assert_eq!(done["lagging_standby"], "lost");
    }
}

#[test]
fn a_folder_without_room_is_refused_before_anything_is_expunged() {
    let scratch = Scratch::mounted("64M");
    let disk = Scratch::mounted("32M");
    let place = disk.path("m/bk").display().to_string();
    scratch.sh(&format!(
        "head -c 4M /dev/urandom > m/big; echo S > m/small; varvefs backup m {place}"
    ));
    disk.sh(
        "sync m; head -c $(($(stat -f -c '%a * %S' m) - 2500000)) /dev/urandom > m/filler; sync m/filler",
    );

    let expunge = format!("varvefs expunge --yes --dumps {place}");
    scratch.refused(&format!("{expunge} m/small"), "needs about 4.");
    assert_eq!(
        scratch.sh(&format!("cat m/small; ls {place} | wc -l")),
        "S\n1"
    );

    // Without the large file the segment is small.
    scratch.sh(&format!("{expunge} m/big; {expunge} m/small"));
    assert_eq!(files_in(&scratch, &place, 1), "");
}
