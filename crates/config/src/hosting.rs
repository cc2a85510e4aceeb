//! The properties by which `serve` hosts a group.

use super::property::{Property, Section};

pub const JOB: Property = Property::new("job", "the command that `serve` runs for this group");
pub const SCHEDULE: Property = Property::new("schedule", "when a replay runs by itself, as in crontab");
pub const SCHEDULE_ZONE: Property =
    Property::new("schedule.zone", "time zone of the schedule, and of ${yesterday} and the like").default("UTC");

/// What `serve` reads from a job's group. Every other command accepts these keys and ignores them.
pub const HOSTING: Section = Section { title: "Each job's group", properties: &[JOB, SCHEDULE, SCHEDULE_ZONE] };
