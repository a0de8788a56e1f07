//! The manual and the help: every command has an example, the manual pages are current, and the pages' commands work.

use std::path::Path;

use clap::Command;
use clap_mangen::Man;

use crate::golden;
use crate::support::{Scratch, compare};

fn with_subcommands(command: &Command) -> Vec<&Command> {
    let below = command
        .get_subcommands()
        .filter(|command| command.get_name() != "help");
    std::iter::once(command)
        .chain(below.flat_map(with_subcommands))
        .collect()
}

fn programs() -> [Command; 3] {
    varvefs::cli::programs().map(|program| {
        let mut program = program.disable_help_subcommand(true);
        program.build();
        program
    })
}

#[test]
fn every_command_has_an_example_and_json_and_explains_its_arguments() {
    for command in programs().iter().flat_map(with_subcommands) {
        let name = command.get_bin_name().unwrap_or(command.get_name());
        let help = command.clone().render_long_help().to_string();
        assert!(
            help.contains("Example:") && help.contains("--json"),
            "{name}"
        );
        assert!(
            command
                .get_arguments()
                .all(|argument| argument.get_help().is_some()),
            "{name}"
        );
    }
}

#[test]
fn the_help_has_every_command_in_one_group() {
    let scratch = Scratch::new();
    let help = scratch.sh("varvefs --help");
    let (groups, _) = help.split_once("\nOptions:").unwrap();
    let entries = groups.lines().filter_map(|line| line.strip_prefix("  "));
    let mut listed = Vec::from_iter(entries.filter_map(|entry| entry.split(' ').next()));
    assert_eq!(listed[0], "mount");

    let [program, ..] = programs();
    let mut commands = Vec::from_iter(program.get_subcommands().map(Command::get_name));
    commands.push("help");
    commands.sort_unstable();
    listed.sort_unstable();
    assert_eq!(listed, commands);

    assert!(groups.lines().all(|line| line.len() <= 80), "{groups}");
    for other in ["varvefs -h", "varvefs help"] {
        assert_eq!(scratch.sh(other), help);
    }
    assert!(scratch.sh("varvefs help fsck").contains("varvefs fsck -n"));
}

/// One page for a program, with a section for each of its commands.
fn manual_page(program: &Command) -> String {
    type Section = fn(&Man, &mut dyn std::io::Write) -> std::io::Result<()>;
    let render = |command: &Command, section: Section| {
        let mut roff = Vec::new();
        section(
            &Man::new(command.clone()).section("8").source("varvefs"),
            &mut roff,
        )
        .unwrap();
        let text = String::from_utf8(roff).unwrap();
        text.lines()
            .filter(|line| !line.contains(".ds Aq"))
            .map(|line| format!("{}\n", line.trim_end()))
            .collect::<String>()
    };
    let body = |command: &Command, section: Section| {
        render(command, section)
            .split_once('\n')
            .unwrap()
            .1
            .to_owned()
    };
    let example = |command: &Command| {
        format!(
            ".PP\n.nf\n{}\n.fi\n",
            command
                .get_after_help()
                .unwrap()
                .to_string()
                .replace('-', "\\-")
        )
    };
    let sections: [Section; 4] = [
        Man::render_title,
        Man::render_name_section,
        Man::render_synopsis_section,
        Man::render_options_section,
    ];
    let mut page = ".ds Aq \\(aq\n".to_owned()
        + &sections.map(|section| render(program, section)).concat()
        + &example(program);
    if program.has_subcommands() {
        page += ".SH COMMANDS\n";
    }
    for command in with_subcommands(program)
        .into_iter()
        .skip(1)
        .filter(|command| !command.has_subcommands())
    {
        let is_common =
            |argument: &clap::Arg| argument.is_global_set() || argument.get_id() == "help";
        let own = command
            .get_arguments()
            .filter(|argument| !is_common(argument))
            .cloned();
        let name = command.get_bin_name().unwrap();
        let brief = Command::new("command")
            .bin_name(name)
            .disable_help_flag(true)
            .args(own);
        page += &format!(
            ".SS {}\n{}\n.PP\n",
            name.replace('-', "\\-"),
            command.get_about().unwrap()
        );
        page += &(body(&brief, Man::render_synopsis_section)
            + &body(&brief, Man::render_options_section)
            + &example(command));
    }
    page + ".SH SEE ALSO\nvarvefs(8), mkfs\\-varvefs(8), fsck\\-varvefs(8), and the manual in /usr/share/doc/varvefs.\n"
}

#[test]
fn the_manual_pages_say_what_the_help_says() {
    let stale = programs().map(|program| {
        let path = Path::new(env!("CARGO_MANIFEST_DIR"))
            .join(format!("packaging/man/{}.8", program.get_name()));
        let page = manual_page(&program);
        compare(&path, &page)
    });
    assert_eq!(stale, [None, None, None]);
}

#[test]
fn bash_completes_commands_and_options() {
    let complete = |line: &str| {
        let words = format!("COMP_WORDS=({line}); COMP_CWORD=$((${{#COMP_WORDS[@]}} - 1))");
        let function = "$(complete -p ${COMP_WORDS[0]} | grep -oP -- '-F \\K\\S+')";
        let call = format!("{function} ${{COMP_WORDS[0]}} ${{COMP_WORDS[-1]}} ${{COMP_WORDS[-2]}}");
        let stub = include_str!("../../packaging/completions/bash");
        Scratch::new().sh(&format!(
            "set +eu; {stub}{words}; {call}; echo ${{COMPREPLY[*]}}"
        ))
    };
    assert_eq!(complete("varvefs snapshot rol"), "rollback");
    assert_eq!(complete("varvefs mkfs --enc"), "--encrypt");
    assert_eq!(complete("mkfs-varvefs --enc"), "--encrypt");
}

/// The commands in a page's `sh` blocks, apart from those that build.
fn commands(page: &str) -> String {
    let lines = page
        .split("```sh\n")
        .skip(1)
        .flat_map(|block| block.split("```").next().unwrap().lines());
    lines
        .filter(|line| !line.starts_with("cargo ") && *line != "tests/run")
        .collect::<Vec<_>>()
        .join("\n")
}

const MOUNT: &str = "varvefs mount --create 256M vault.img vault";

#[test]
fn the_commands_of_the_pages_work_in_the_order_given() {
    for (before, page) in [
        (MOUNT, include_str!("../../README.md")),
        ("", include_str!("../../docs/volumes.md")),
        (MOUNT, include_str!("../../docs/mounts.md")),
        (
            "mkdir papers; echo x > papers/x",
            include_str!("../../docs/images.md"),
        ),
        (
            &format!("{MOUNT}; mkdir vault/projects; echo x > vault/projects/plan.txt"),
            include_str!("../../docs/snapshots.md"),
        ),
        (
            &format!("{MOUNT}; echo {{}} > state.json; head -c 190M /dev/zero > vault/ballast"),
            include_str!("../../docs/records.md"),
        ),
        (
            &format!("{MOUNT}; echo old > key.txt; echo new > new.txt"),
            include_str!("../../docs/security.md"),
        ),
    ] {
        Scratch::new().sh(&format!("{before}\n{}", commands(page)));
    }
}

/// The volume and the backups that the page upgrades are those that release 1 wrote.
#[test]
fn the_everyday_tasks_go_as_the_page_shows() {
    let scratch = golden::unpack("plain.img");
    scratch.sh("mv v.img old.img; mv plain old-backups; echo a long passphrase > key.txt");

    scratch.follow(include_str!("../../docs/everyday.md"));

    scratch.sh("fsck-varvefs -n old.img; fsck-varvefs -n new.img --passphrase-file key.txt");
}
