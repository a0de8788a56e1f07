//! The commands for clearances, purge and expunge.

use std::ffi::OsString;

use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::commands::{Context, json};
use crate::{Clearance, Expungement, Result};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum SecurityCommand {
    Clearances,
    SetClearance { uid: u32, clearance: Clearance },
    Purge,
    PlanExpunge { name: Vec<u8> },
    Expunge { name: Vec<u8> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ListedExpungement {
    pub removed: Vec<OsString>,
    pub files: usize,
    pub unreached: Vec<OsString>,
}

impl SecurityCommand {
    pub(super) fn execute(self, context: &Context<'_>) -> Result<Value> {
        let security = context.volume.security();
        match self {
            Self::Clearances => json(security.clearances()),
            Self::SetClearance { uid, clearance } => json(security.set_clearance(uid, clearance)),
            Self::Purge => json(security.purge()),
            Self::PlanExpunge { name } => {
                let Expungement { removed, files, unreached } =
                    security.plan_expunge(context.directory, &name)?;
                let [removed, unreached] =
                    [removed, unreached].map(|paths| paths.into_iter().map(Into::into).collect());
                json(Ok(ListedExpungement { removed, files, unreached }))
            }
            Self::Expunge { name } => json(security.expunge(context.directory, &name)),
        }
    }
}
