//! The command `resend`.

use clap::Args;
use systole_core::Result;
use systole_video::run;
use systole_video::settings::{VideoJob, VideoSettings};

use super::arguments::PropertyArguments;
use super::host;
use super::report::print_resend;
use super::terminal::Terminal;

pub(super) const HELP: &str = "\
Give it the settings of the job: `stats`, `backfill` or `sql`. It reads `deadLetterEndpoint`, and changes nothing there.

Examples:
  systole resend -f app.json -g Live
  systole resend -f app.json -g Live -D deadLetterEndpoint=mended.jsonl";

#[derive(Args)]
pub(super) struct ResendArguments {
    #[command(flatten)]
    properties: PropertyArguments,
    /// Send also what was refused by another endpoint or index than the settings name
    #[arg(long)]
    redirect: bool,
}

pub(super) fn run(terminal: &Terminal, ResendArguments { properties, redirect }: &ResendArguments) -> Result<()> {
    #[cfg(feature = "sql")]
    if properties.layers(&[]).is_ok_and(|layers| super::sql::table_for(&layers).is_some()) {
        return super::sql::resend(terminal, properties, *redirect);
    }
    let layers = properties.layers(VideoJob::Backfill.table().default_groups)?;
    let job = VideoJob::fitting(&layers);
    let settings = VideoSettings::read(job, &host::properties(job.table(), &layers), host::cores())?;
    print_resend(terminal, |context| run::resend(context, &settings, *redirect))
}
