//! `varvefs jobs`.

use std::path::PathBuf;
use std::time::Duration;

use serde_json::json;

use super::output::{Outcome, Output, escape, table};
use super::target::Target;
use crate::control::commands::jobs::{CancelJob, ListJobs};
use crate::{JobId, JobInfo};

#[derive(Debug, clap::Args)]
pub struct Arguments {
    /// The mount point
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Cancel the job with this id, and wait until it has ended
    #[arg(long, value_name = "ID")]
    cancel: Option<u64>,
}

pub fn run(arguments: &Arguments, output: Output) -> Outcome {
    let target = Target(&arguments.directory);
    let Some(id) = arguments.cancel else {
        return list(&target.call_mounted(ListJobs)?, output);
    };

    target.call_mounted(CancelJob { id: JobId(id) })?;
    output.report(&json!({ "cancelled": id }), [format!("job {id} has ended")])
}

fn list(jobs: &[JobInfo], output: Output) -> Outcome {
    let mut values = Vec::new();
    let mut rows = Vec::new();
    if !jobs.is_empty() {
        rows.push(["ID", "JOB", "USER", "TIME", "PROGRESS"].map(String::from));
    }

    for job in jobs {
        let user = nix::unistd::User::from_uid(job.uid.into()).ok().flatten();
        let name = user.map(|user| user.name);
        values.push(json!({
            "id": job.id,
            "name": job.name,
            "uid": job.uid,
            "user": name,
            "elapsed_seconds": job.elapsed.as_secs_f64(),
            "stage": job.stage,
            "done": job.done,
            "total": job.total,
            "cancellable": job.is_cancellable,
        }));
        rows.push([
            job.id.to_string(),
            escape(&job.name),
            name.map_or(job.uid.to_string(), escape),
            describe_time(job.elapsed),
            describe_progress(job),
        ]);
    }
    output.report(&values, table(rows))
}

fn describe_time(elapsed: Duration) -> String {
    let seconds = elapsed.as_secs();
    format!(
        "{}:{:02}:{:02}",
        seconds / 3600,
        seconds / 60 % 60,
        seconds % 60
    )
}

fn describe_progress(job: &JobInfo) -> String {
    let mut text = if job.stage.is_empty() {
        "working".to_owned()
    } else {
        escape(&job.stage)
    };
    if job.total > 0 {
        let percent = u128::from(job.done.min(job.total)) * 100 / u128::from(job.total);
        text += &format!(" {percent}%");
    } else if job.done > 0 {
        text += &format!(" {}", job.done);
    }
    if !job.is_cancellable {
        text += ", can no longer be cancelled";
    }
    text
}
