//! What the log says when a program gets only an errno.

use crate::support::Scratch;

/// The log's lines about failed requests, without their times and with `U` for this user's uid.
fn lines(scratch: &Scratch) -> Vec<String> {
    let uid = format!("uid {} ", rustix::process::geteuid().as_raw());
    let log = std::fs::read_to_string(scratch.path("log")).unwrap();
    let messages = log.lines().map(|line| line.split_once("] ").unwrap().1);
    messages
        .filter(|message| message.contains("cannot "))
        .map(|message| message.replace(&uid, "uid U "))
        .collect()
}

/// Runs a script that must fail. By then the log must have a new line with that start and that remedy.
fn fails(scratch: &Scratch, script: &str, start: &str, remedy: &str) {
    let known = lines(scratch).len();
    assert!(!scratch.try_sh(script).status.success(), "{script}");

    let new = lines(scratch).split_off(known);
    let is_expected = |line: &String| line.starts_with(start) && line.contains(remedy);
    assert!(new.iter().any(is_expected), "{script}\n{new:#?}");
}

#[test]
fn a_refusal_is_logged_with_its_operation_file_errno_and_remedy() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir m/d m/old; echo x > m/d/f; varvefs snapshot create m s; varvefs cif new-version m/old
         varvefs cif create m/scratch --unrecoverable
         varvefs cif create m/c --groups head,body,notes; varvefs view create m/c/a --new head,body
         varvefs view create m/c/b --from m/c/a --read head --write body; varvefs save m/c --views b",
    );

    for (script, start, remedy) in [
        (
            "echo y > m/.varve/snapshots/s/d/f",
            r#"cannot open "/.varve/snapshots/s/d/f" for uid U (EROFS): "#,
            "varvefs restore",
        ),
        (
            "mkdir m/d/.varve/snapshots/new",
            r#"cannot create "/d/.varve/snapshots/new" for uid U (EROFS): "#,
            "read-only",
        ),
        (
            "ln m/d/f m/scratch/g",
            r#"cannot link "/d/f" to "/scratch/g" for uid U (EXDEV): "#,
            "copy it",
        ),
        (
            "rmdir m/old",
            r#"cannot remove "/old" for uid U (ENOTEMPTY): "#,
            "varvefs cif remove",
        ),
        (
            "rm m/c/b",
            r#"cannot remove "/c/b" for uid U (EBUSY): "#,
            "varvefs save --remove",
        ),
        (
            "echo x > m/c/new; mv m/c/new m/c/a",
            r#"cannot rename "/c/new" to "/c/a" for uid U (EPERM): "#,
            "varvefs view write",
        ),
        (
            "echo x >> m/c/.varve/fields/b/head",
            r#"cannot open a field of "/c/b" for uid U (EACCES): "#,
            "may only read",
        ),
        (
            "echo x > m/c/.varve/fields/a/notes",
            r#"cannot create "/c/.varve/fields/a/notes" for uid U (ENOENT): "#,
            "varvefs view add",
        ),
        (
            "setfattr -n other.name -v 1 m/d/f",
            r#"cannot change an extended attribute of "/d/f" for uid U (EOPNOTSUPP): "#,
            "user.",
        ),
        (
            "fallocate -l 1G m/d/f",
            r#"cannot fallocate "/d/f" for uid U (ENOSPC): "#,
            "varvefs grow",
        ),
        (
            "head -c 40M /dev/urandom > m/large",
            r#"cannot write "/large" for uid U (ENOSPC): the volume is full"#,
            "varvefs grow",
        ),
    ] {
        fails(&scratch, script, start, remedy);
    }

    let stale =
        "rm m/large; cd m/.varve/snapshots/s/d; varvefs snapshot delete --yes $OLDPWD/m s; ls";
    fails(
        &scratch,
        stale,
        "cannot ",
        "(ESTALE): the file no longer exists",
    );
    scratch.finish();
}

#[test]
fn ordinary_answers_are_not_logged() {
    let scratch = Scratch::mounted("32M");
    scratch.sh(
        "mkdir -p m/d/e; echo x > m/f; varvefs snapshot create m s; ls -lR m m/.varve; cp -a m/d m/f m/d/e/.. 2>&1 || true
         for probe in 'cat m/absent' 'mkdir m/d' 'rmdir m/d' 'getfattr -n user.absent m/f' 'ls m/.varve/snapshots/absent' \
           'ls m/.varve/versions/9' 'ls m/.varve/fields/f/absent' 'ls m/.varve/absent' \"touch m/$(printf %0300d 0)\"; do
           if $probe; then exit 1; fi
         done
         [ ! -t 3 ] 3< m/f; lsattr m/f; getfacl m/f; df m; mv m/f m/g; cp m/g m/h; rm -r m/d",
    );
    scratch.finish();
    assert_eq!(lines(&scratch), [""; 0]);
}

#[test]
fn repeats_are_left_out_and_counted() {
    let scratch = Scratch::mounted("32M");
    scratch.sh("for name in a a a b c d e f g h; do mkdir m/.varve/$name 2>&1 || true; done");
    scratch.finish();

    let lines = lines(&scratch);
    assert_eq!(lines.len(), 6, "{lines:#?}");
    for (line, name) in lines.iter().zip(["a", "b", "c", "d", "e"]) {
        assert!(line.contains(&format!("\"/.varve/{name}\"")), "{line}");
    }
    assert_eq!(
        lines[5],
        "left out 5 more lines like: cannot create a file for uid U (EROFS)"
    );
}

#[test]
fn a_name_cannot_forge_a_line() {
    let scratch = Scratch::mounted("32M");
    fails(
        &scratch,
        r#"mkdir m/.varve/$'a"\n[2030-01-01T00:00:00Z ERROR] forged\e[2K\xff'"#,
        r#"cannot create "/.varve/a\"\n[2030-01-01T00:00:00Z ERROR] forged\u{1b}[2K\xFF" for uid U "#,
        "read-only",
    );
    assert_eq!(scratch.sh("grep -c ^.2030 log || true"), "0");
    scratch.finish();
}

/// Makes requests fail in a new CIF `m/c` that is made with `options`, where each name has `hush` in it.
fn assert_no_name_is_logged(scratch: &Scratch, options: &str, suffix: &str) {
    scratch.sh(&format!(
        "varvefs cif create m/c --groups hush1,hush2 {options}; varvefs view create m/c/hush --new hush1
         mkdir m/c/hush-old; varvefs cif new-version m/c/hush-old; varvefs cif create m/scratch --unrecoverable
         head -c 1M /dev/urandom > m/c/hush-far; varvefs backup m dumps; varvefs offload m/c/hush-far; rm dumps/*.dump"
    ));
    let inode = |path: &str| {
        format!(
            "inode {}{suffix}",
            scratch.sh(&format!("stat -c %i {path}"))
        )
    };

    let start = format!("cannot remove {} for uid U ", inode("m/c/hush-old"));
    fails(scratch, "rmdir m/c/hush-old", &start, "earlier versions");
    let start = format!("cannot link {} to a name in inode ", inode("m/c/hush"));
    fails(scratch, "ln m/c/hush m/scratch/hush", &start, "(EXDEV)");
    let start = format!("cannot read {} for uid U (EIO): ", inode("m/c/hush-far"));
    fails(
        scratch,
        "dd if=m/c/hush-far iflag=direct bs=4K",
        &start,
        "from the dumps",
    );
    let write = "echo x > m/c/.varve/fields/hush/hush2";
    fails(scratch, write, "cannot create a name in inode ", "view add");
    assert!(!scratch.try_sh("varvefs reload --all m").status.success());

    assert_eq!(scratch.sh("varvefs umount m; grep hush log || true"), "");
}

#[test]
fn the_log_has_no_name_from_a_classified_cif() {
    assert_no_name_is_logged(&Scratch::mounted("32M"), "--profile secret", " (secret)");
}

#[test]
fn the_log_has_no_name_from_an_encrypted_volume() {
    let scratch = Scratch::new();
    scratch.sh(
        "echo words > key; mkfs-varvefs --size 32M --encrypt --passphrase-file key v.img
         varvefs mount -o log=log,passphrase_file=key v.img m",
    );
    assert_no_name_is_logged(&scratch, "", "");
}
