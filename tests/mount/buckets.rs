//! Backups to a bucket whose server has faults. `tests/system/s3.sh` uses a real server.

use crate::limits::assert_refused;
use crate::support::{Daemon, Scratch, scale, wait_until};

const BACKUP: &str = "varvefs backup m s3://bucket/v";

/// A mounted volume with one file, and a server. Sourcing `keys` gives the way to that server.
fn with_server() -> (Scratch, Daemon) {
    let scratch = Scratch::mounted("64M");
    let mut python = scratch.command("python3");
    let server = Daemon(
        python
            .args(["-c", include_str!("mock_s3.py")])
            .spawn()
            .unwrap(),
    );
    wait_until("the server listens", || scratch.path("port").exists());

    scratch.sh(r#"
        echo 'unset "${!AWS_@}" http_proxy all_proxy HTTP_PROXY ALL_PROXY; export HOME=$PWD' > bare
        echo ". ./bare; export AWS_ACCESS_KEY_ID=known AWS_SECRET_ACCESS_KEY=hush-hush AWS_ENDPOINT_URL=http://127.0.0.1:$(cat port)" > keys
        head -c 100K /dev/urandom | tee original > m/file
    "#);
    (scratch, server)
}

/// A script that starts a backup, does `meanwhile` once its part has been sent, and waits for it.
fn during_a_backup(meanwhile: &str) -> String {
    format!(
        ". ./keys; rm -f faults/held; touch faults/hold; {BACKUP} & backup=$!
         until [ -e faults/held ]; do sleep 0.02; done
         {meanwhile}
         rm -f faults/hold; wait $backup"
    )
}

fn files(scratch: &Scratch) -> String {
    scratch.sh("find bucket uploads -mindepth 1 ! -name v -printf '%f\\n' | sort | xargs")
}

#[test]
fn a_segment_never_takes_the_name_of_another() {
    let (scratch, _server) = with_server();

    let cannot_check =
        "echo rival > bucket/v/00000001.dump; touch faults/{refuse-head,no-conditions}";
    scratch.refused(&during_a_backup(cannot_check), "cannot write it");
    assert_eq!(
        scratch.sh("rm faults/*; cat bucket/v/00000001.dump"),
        "rival"
    );

    // Here the rival comes after the last check, so only the server can refuse.
    let race = format!(". ./keys; rm bucket/v/*; touch faults/race; {BACKUP}");
    scratch.refused(&race, "another dump took its number");
    assert_eq!(scratch.sh("cat bucket/v/00000001.dump"), "rival");
    assert_eq!(files(&scratch), "00000001.dump");
}

#[test]
fn a_backup_outlasts_lost_answers_throttling_and_a_network_that_is_away() {
    let (scratch, _server) = with_server();
    scratch.sh(&format!(
        ". ./keys; touch faults/lose-{{claim,completion}}; {BACKUP}"
    ));
    assert_eq!(scratch.sh("ls faults"), "");

    scratch.sh(&format!(
        ". ./keys; touch faults/throttle; {BACKUP} & sleep 4; rm faults/throttle; wait $!"
    ));
    // The shorter outage is still longer than a read waits.
    let seconds = if scale() > 1 { 65 } else { 16 };
    scratch.sh(&during_a_backup(&format!(
        "touch faults/away; rm faults/hold; sleep {seconds}; rm faults/away"
    )));

    assert_eq!(files(&scratch), "00000001.dump 00000002.dump 00000003.dump");
    assert_eq!(
        scratch.sh(". ./keys; varvefs verify s3://bucket/v | tail -1"),
        "3 dump segments are intact, and 0 are damaged"
    );
}

#[test]
fn a_backup_that_waits_for_the_server_can_be_cancelled_and_one_that_was_killed_is_cleared_away() {
    let (scratch, _server) = with_server();
    let cancelled = format!(
        ". ./keys; touch faults/away; {BACKUP} & until varvefs jobs m | grep -q backup; do sleep 0.02; done
         varvefs jobs m --cancel 1 > /dev/null; wait $!"
    );
    scratch.refused(&cancelled, "cancelled");

    scratch.sh("rm faults/away; varvefs umount m");
    scratch.sh("
        . ./keys; touch faults/hold; varvefs backup v.img s3://bucket/v &
        until [ -e faults/held ]; do sleep 0.02; done
        kill -9 $!; wait $! || true; rm faults/hold
        ls uploads/*/1 bucket/v/00000001.partial
        echo elsewhere-1-a | tee bucket/v/00000007.partial > bucket/v/00000008.partial
        touch -d '2 days ago' bucket/v/00000008.partial
        varvefs backup v.img s3://bucket/v
    ");
    assert_eq!(files(&scratch), "00000007.partial 00000008.dump");
}

#[test]
fn a_segment_in_cold_storage_is_named_as_such_and_never_built_on() {
    let (scratch, _server) = with_server();
    scratch.sh(&format!(
        ". ./keys; {BACKUP}; touch faults/cold-00000001.dump"
    ));
    scratch.refused(". ./keys; varvefs verify s3://bucket/v", "cold storage");

    let report = scratch.json(&format!(". ./keys; {BACKUP} --json"));
    assert_eq!(report["full"], true);
    assert_eq!(report["place"], "v");
    assert_eq!(files(&scratch), "00000001.dump 00000002.dump");

    scratch.refused(
        &format!(". ./keys; rm bucket/v/*; {BACKUP}"),
        "--start-afresh",
    );
}

#[test]
fn credentials_come_from_a_profile_and_are_neither_stored_nor_shown() {
    let (scratch, _server) = with_server();
    scratch.sh(r#"
        mkdir .aws
        printf '[default]\naws_access_key_id = wrong\naws_secret_access_key = x\naws_session_token = hush-token\n' > .aws/credentials
        printf '[work]\naws_access_key_id = known\naws_secret_access_key = hush-hush\n' >> .aws/credentials
        for name in default 'profile work' 'profile role'; do
            echo "[$name]"; echo "endpoint_url = http://127.0.0.1:$(cat port)"
        done > .aws/config
        echo 'role_arn = arn:aws:iam::1:role/r' >> .aws/config
    "#);
    scratch.refused(&format!(". ./bare; {BACKUP}"), "InvalidAccessKeyId");
    let refusal = scratch.try_sh(&format!(". ./bare; {BACKUP}")).stderr;
    assert!(!String::from_utf8_lossy(&refusal).contains("hush"));
    scratch.refused(&format!(". ./bare; AWS_PROFILE=role {BACKUP}"), "\"role\"");

    // A later mount has no variables, and finds the profile by the approval.
    scratch.sh("
        . ./bare; varvefs umount m
        AWS_PROFILE=work AWS_SESSION_TOKEN=hush-token varvefs backups auto v.img s3://bucket/v
        varvefs mount -o log=log v.img m
    ");
    wait_until("the scheduled backup is made", || {
        !scratch.json("varvefs status m --json")["places"][0]["last_backup"].is_null()
    });
    scratch.finish();
    assert_eq!(
        scratch.sh("grep -rl hush v.img state log bucket || true"),
        ""
    );
}

#[test]
fn a_large_object_with_the_name_of_a_note_is_refused() {
    let (scratch, _server) = with_server();
    scratch.sh(&format!(
        ". ./keys; {BACKUP}; truncate -s 65M bucket/v/00000000.0000000000000007.expunge"
    ));
    let expunge = ". ./keys; varvefs expunge --yes m/file --dumps s3://bucket/v";
    assert_refused(&scratch, expunge, "more than 64 MiB");
}

#[test]
fn a_setting_that_cannot_go_into_a_request_is_named() {
    let (scratch, _server) = with_server();
    for (name, value) in [
        ("AWS_ACCESS_KEY_ID", r"$'known\r'"),
        ("AWS_ACCESS_KEY_ID", "ｋｎｏｗｎ"),
        ("AWS_SESSION_TOKEN", "é"),
        ("AWS_REGION", "'eu-west-1 # near'"),
        ("AWS_ENDPOINT_URL", r"$AWS_ENDPOINT_URL$'\r'"),
    ] {
        let script = format!(". ./keys; {name}={value} varvefs verify s3://bucket/v");
        scratch.refused(&script, &format!("{name}, or its setting"));
    }
}
