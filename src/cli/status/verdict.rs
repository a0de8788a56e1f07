//! The verdict on a volume's health: its problems, its one line and its exit code.
//!
//! All its text is safe to put on a terminal, since whoever makes a problem escapes the names in it.

use std::fmt;

use serde::Serialize;

/// What a problem is about. The gravest comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(into = "&str")]
pub enum Kind {
    /// Damage, or anything else but space that makes reads or writes fail.
    Damage,
    Space,
    Standby,
    Backup,
    /// Something could not be found out.
    Unknown,
}

impl Kind {
    pub const ALL: [Self; 5] = [
        Self::Damage,
        Self::Space,
        Self::Standby,
        Self::Backup,
        Self::Unknown,
    ];

    /// Its bit in the exit code of `--check`. The code 2 stands for wrong usage.
    fn bit(self) -> u8 {
        match self {
            Self::Unknown => 1,
            Self::Damage => 4,
            Self::Backup => 8,
            Self::Standby => 16,
            Self::Space => 32,
        }
    }
}

impl From<Kind> for &str {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Damage => "damage",
            Kind::Space => "space",
            Kind::Standby => "standby",
            Kind::Backup => "backup",
            Kind::Unknown => "unknown",
        }
    }
}

/// One thing that is wrong, and what to do about it.
#[derive(Debug, Clone, Serialize)]
pub struct Problem {
    pub kind: Kind,
    pub message: String,
    /// A sentence that ends with `command`.
    pub advice: String,
    /// The next command, for a shell.
    pub command: String,
}

impl Problem {
    /// `lead` is the advice up to the command, such as "Run".
    pub fn new(kind: Kind, message: impl Into<String>, lead: &str, command: String) -> Self {
        Self {
            kind,
            message: message.into(),
            advice: format!("{lead}: {command}"),
            command,
        }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}. {}", self.message, self.advice)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Good,
    NeedsAttention,
    Unknown,
}

#[derive(Debug, Clone, Serialize)]
pub struct Verdict {
    pub state: State,
    /// The line on health.
    pub summary: String,
    /// The exit code of `--check`.
    pub check_code: u8,
    pub problems: Vec<Problem>,
}

impl Verdict {
    /// `remarks` are facts that raise no alarm. They are shown only if there is no problem.
    pub fn new(mut problems: Vec<Problem>, remarks: &[String]) -> Self {
        problems.sort_by_key(|problem| problem.kind);
        let Some(gravest) = problems.first() else {
            return Self {
                state: State::Good,
                summary: format!("good; {}", remarks.join("; ")),
                check_code: 0,
                problems,
            };
        };

        let (state, word) = if gravest.kind == Kind::Unknown {
            (State::Unknown, "unknown")
        } else {
            (State::NeedsAttention, "needs attention")
        };
        let messages: Vec<&str> = problems.iter().map(|own| own.message.as_str()).collect();
        Self {
            state,
            summary: format!("{word}: {}. {}", messages.join("; also, "), gravest.advice),
            check_code: problems.iter().fold(0, |code, own| code | own.kind.bit()),
            problems,
        }
    }
}
