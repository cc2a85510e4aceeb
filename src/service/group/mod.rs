//! A group that the service hosts, and how the dates of a run make a [`JobTask`] of it.

#[cfg(test)]
pub(super) mod tests;

use std::sync::Arc;

use jiff::civil::Date;
use jiff::tz::TimeZone;
use systole_config::endpoint::Location;
use systole_config::{Environment, Layers, Properties, Property, common, hosting};
use systole_core::{Error, Result};

use super::api::types::{Dates, JobKind};
use super::calendar;
use super::insight::InsightHandles;
use super::schedule::{CronSchedule, zoned};
use super::settings::REPLAY_MEMORY;
use super::task::{JobCommand, JobTask};

/// The date that a run takes if its settings use `${yesterday}` or the like, but none of its job's dates does.
const TODAY: Property = Property::new("today", "the day that ${yesterday} and the like count back from");

/// What all the groups of a service have in common.
#[derive(Clone, Copy)]
pub(crate) struct HostResources {
    pub environment: fn(&str) -> Option<String>,
    pub cores: usize,
    /// The bytes that running replays may have together.
    pub replay_memory: usize,
}

pub(crate) struct HostedGroup {
    pub name: String,
    pub(super) command: JobCommand,
    pub(super) zone: TimeZone,
    pub(super) schedule: Option<CronSchedule>,
    /// The task of a stream's first run. A replay job has none.
    pub(super) stream: Option<Arc<JobTask>>,
    /// The keys whose values hold `${yesterday}` or the like.
    dated: Vec<String>,
    pub(super) handles: InsightHandles,
    /// The span that puts the group's name on its log lines.
    pub(super) span: tracing::Span,
    layers: Layers,
    resources: HostResources,
}

impl HostedGroup {
    /// Fails unless a run of each could begin `now`, given a date.
    pub(crate) fn read_all(groups: Vec<Layers>, resources: HostResources, now: i64) -> Result<Vec<Self>> {
        let mut all: Vec<Self> = Vec::new();
        for layers in groups {
            let group = Self::read(layers, resources, now)?;
            if let Some(checkpoints) = group.checkpoints()
                && let Some(other) = all.iter().find(|other| other.checkpoints() == Some(checkpoints))
            {
                let names = format!("`{}` and `{}`", other.name, group.name);
                return Err(Error::settings(format!("the streams {names} need a `checkpointEndpoint` each")));
            }
            all.push(group);
        }
        Ok(all)
    }

    fn read(layers: Layers, resources: HostResources, now: i64) -> Result<Self> {
        let properties = Properties::new(&layers, &resources.environment);
        let zone = properties.get(&hosting::SCHEDULE_ZONE, common::time_zone)?;
        let schedule = properties.optional(&hosting::SCHEDULE, |text| CronSchedule::parse(text, &zone, now))?;
        let name = layers.group().to_owned();
        let command = properties.get(&hosting::JOB, str::parse)?;
        let dated = layers.keys_that_mention(calendar::is_variable).into_iter().map(str::to_owned).collect();
        let span = tracing::error_span!("job", message = %name);
        let handles = InsightHandles::new();
        let mut group = Self { name, command, zone, schedule, stream: None, dated, handles, span, layers, resources };
        let task =
            group.sample_task(now).map_err(|error| Error::settings(format!("group `{}`: {error}", group.name)))?;
        group.stream = task.stream.is_some().then(|| Arc::new(task));
        let has_days = command.needs_a_date() || command.dates().iter().any(|date| group.layers.has(date));
        if group.schedule.is_some() && has_days && group.dated.is_empty() {
            let advice = "has a schedule, but each run is for the same dates; set them to ${yesterday} or the like";
            tracing::warn!("the group `{}` {advice}", group.name);
        }
        Ok(group)
    }

    pub(super) fn kind(&self) -> JobKind {
        if self.stream.is_some() { JobKind::Stream } else { JobKind::Replay }
    }

    fn checkpoints(&self) -> Option<&Location> {
        self.stream.as_ref()?.stream.as_ref()?.checkpoints.as_ref()
    }

    /// What a request for a run may set, in order.
    pub(super) fn dates(&self) -> impl Iterator<Item = &'static Property> {
        let own = self.command.dates();
        let takes_today = self.kind() == JobKind::Replay
            && !self.dated.is_empty()
            && !own.iter().any(|property| self.follows_calendar(property));
        // If its source follows `today` alone, another date would be put on the wrong day's files.
        let own = if takes_today && self.command.finds_its_date() { &[] } else { own };
        own.iter().chain(takes_today.then_some(&TODAY))
    }

    /// The task of a run that is asked for at `time`, and all its dates.
    pub(super) fn task(&self, asked: &Dates, time: i64) -> Result<(JobTask, Dates)> {
        let mut layers = self.layers.clone();
        let mut today = zoned(time, &self.zone).date();
        let mut given = Vec::new();
        for (key, text) in asked {
            let property = self.date_property(key)?;
            let value = calendar::rewrite(text, self.command.has_compact_dates()).ok_or_else(|| {
                Error::settings(format!("`{key}` = `{text}`: expected a real date, such as 2020-02-24"))
            })?;
            match calendar::split(&value).filter(|_| property.name == TODAY.name) {
                Some((day, _)) => today = day,
                None => layers.set(property.name, &value, "the request"),
            }
            given.push((property.name, value));
        }
        let given = |property: &Property| given.iter().rfind(|(name, _)| *name == property.name).map(|it| &it.1);
        let mut moving = self.command.dates().iter().filter(|property| self.follows_calendar(property));
        if let Some((property, wanted)) = moving.find_map(|property| Some((property, given(property)?))) {
            today = self.day_that_gives(property, wanted, today)?;
        }
        // `rcse` lets the environment outrank its properties, but a run must have the dates that it shows.
        let set = self.command.dates().iter().filter(|property| property.name.contains('.') && layers.has(property));
        let hidden: Vec<_> = set.map(|property| common::variable_of(property.name)).collect();
        let environment = |name: &str| self.variable(name, today).filter(|_| !hidden.iter().any(|it| it == name));
        let task = self.within_budget(&mut layers, &environment)?;
        let date = |property: &Property| Some((property.name.to_owned(), self.date(&layers, property, today)?));
        Ok((task, self.dates().filter_map(date).collect()))
    }

    /// A replay that does not say how much memory it needs gets no more than there is for replays.
    fn within_budget(&self, layers: &mut Layers, environment: Environment<'_>) -> Result<JobTask> {
        let monitor = Some(&self.handles.monitor);
        let read = || JobTask::read(self.command, layers, environment, self.resources.cores, monitor);
        let task = self.span.in_scope(read)?;
        let megabytes = self.resources.replay_memory >> 20;
        if task.stream.is_some() || task.memory <= self.resources.replay_memory {
            return Ok(task);
        }
        if layers.has(&common::MEMORY) {
            let cause = format!("a replay cannot have more than `{}`, {megabytes}", REPLAY_MEMORY.name);
            return Err(Properties::new(layers, environment).invalid(&common::MEMORY, cause));
        }
        layers.set(common::MEMORY.name, &megabytes.to_string(), REPLAY_MEMORY.name);
        self.within_budget(layers, environment)
    }

    /// The date that a run would have if it began at `time` and was given none.
    pub(super) fn usual_date(&self, property: &Property, time: i64) -> Option<String> {
        self.date(&self.layers, property, zoned(time, &self.zone).date())
    }

    /// A task to check the settings by. One that only runs on request may leave its date to the request.
    pub(crate) fn sample_task(&self, now: i64) -> Result<JobTask> {
        let is_open = |it: &&Property| self.schedule.is_none() && self.command.needs_a_date() && !self.layers.has(it);
        let today = |property: &Property| (property.name.to_owned(), zoned(now, &self.zone).date().to_string());
        let (task, _) = self.task(&self.command.dates().iter().filter(is_open).map(today).collect(), now)?;
        if task.stream.is_some() && self.schedule.is_some() {
            let properties = Properties::new(&self.layers, &self.resources.environment);
            return Err(properties.invalid(&hosting::SCHEDULE, "a stream runs all the time, and takes no schedule"));
        }
        Ok(task)
    }

    fn date_property(&self, key: &str) -> Result<&'static Property> {
        self.dates().find(|property| property.keys().any(|known| known == key)).ok_or_else(|| {
            let names: Vec<_> = self.dates().map(|property| format!("`{}`", property.name)).collect();
            let allowed = if names.is_empty() { "nothing".into() } else { format!("only {}", names.join(" and ")) };
            Error::settings(format!("`{key}` cannot be set; a request for a run of this job may set {allowed}"))
        })
    }

    /// The day that must count as today for the group's own `property` to have the value `wanted`. A path that holds
    /// `${yesterday}` then belongs to the requested date, and the run does not overwrite another day's output.
    fn day_that_gives(&self, property: &Property, wanted: &str, today: Date) -> Result<Date> {
        let on = |day| Some(calendar::split(&self.date(&self.layers, property, day)?)?.0);
        let target = calendar::split(wanted).map(|(day, _)| day);
        let guess = on(today)
            .zip(target)
            .and_then(|(usual, target)| calendar::moved(today, calendar::days_between(usual, target)));
        let guess = guess.unwrap_or(today);
        let mut near = (0..=366).flat_map(|days| [days, -days]).filter_map(|days| calendar::moved(guess, days));
        let is_date = |key: &&String| self.command.dates().iter().flat_map(Property::keys).any(|it| it == key.as_str());
        match (near.find(|&day| on(day) == target), self.dated.iter().find(|key| !is_date(key))) {
            (Some(day), _) => Ok(day),
            (None, None) => Ok(guess),
            (None, Some(key)) => Err(Error::settings(format!(
                "`{}` = `{wanted}`: the group's own value never comes to this date, so `{key}` would be that of another run",
                property.name
            ))),
        }
    }

    fn follows_calendar(&self, property: &Property) -> bool {
        property.keys().any(|key| self.dated.iter().any(|dated| dated == key))
    }

    fn date(&self, layers: &Layers, property: &Property, today: Date) -> Option<String> {
        if property.name == TODAY.name {
            return Some(today.to_string());
        }
        let text = Properties::new(layers, &|name| self.variable(name, today)).text(property).ok()??;
        calendar::rewrite(&text, false)
    }

    fn variable(&self, name: &str, today: Date) -> Option<String> {
        let dated = calendar::variable(name, today, self.command.has_compact_dates());
        dated.or_else(|| (self.resources.environment)(name))
    }
}
