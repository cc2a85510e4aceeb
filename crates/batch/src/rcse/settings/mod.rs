//! The typed settings of `rcse` and `encode`.

mod hocon;
mod sources;
pub mod table;
#[cfg(test)]
mod tests;

use std::collections::HashMap;

use jiff::civil::Date;
use sources::Sources;
use systole_config::common::Machine;
use systole_config::endpoint::Endpoint;
use systole_config::remote::Remote;
use systole_config::{Environment, Layers, Properties, Property, ReplacedDates, common};
use systole_core::{Error, Result};
use systole_sql::StoragePath;

use super::encoding::EncodingKey;
use super::pattern::Pattern;
use super::regime::Regime;
use super::tables::StageTable;

/// The least memory limit. DataFusion's code and buffers alone take about this much.
const MIN_MEGABYTES: i64 = 32;

/// Ten years: a longer range is probably a typing error.
const MAX_DAYS: usize = 3653;

pub struct RcseSettings {
    pub(super) regimes: Vec<Regime>,
    pub(super) days: Vec<DaySettings>,
    pub machine: Machine,
    pub(super) remote: Option<Remote>,
    /// The dead-letter endpoint of the first day.
    pub dead_letters: Endpoint,
    /// Where the tables and the files are, for people, if the regimes write any.
    pub stage_path: Option<String>,
    pub output_path: Option<String>,
}

/// What may differ from day to day.
pub(super) struct DaySettings {
    pub date: Date,
    pub yesterday: Date,
    pub max_date: Date,
    pub dead_letters: Endpoint,
    pub tac: StoragePath,
    pub stage: HashMap<StageTable, StoragePath>,
    /// The input and its encoding, if `events` runs.
    pub events: Option<(Pattern, Encoding)>,
    /// Empty unless `output` runs.
    pub outputs: Vec<OutputFile>,
}

pub(super) enum Encoding {
    Key(EncodingKey),
    Files { msisdns: StoragePath, imsis: StoragePath },
}

pub(super) struct OutputFile {
    pub table: StageTable,
    pub folder: StoragePath,
    pub name: String,
}

impl RcseSettings {
    /// The settings of `regimes` on each day from the processing date `through` the given one.
    pub fn read(
        regimes: &[Regime],
        through: Option<Date>,
        layers: &Layers,
        environment: Environment<'_>,
        cores: usize,
    ) -> Result<Self> {
        let sources = Sources::new(layers, environment)?;
        let layers = sources.resolve(None)?;
        let properties = Properties::new(&layers, &|_| None).warned(&table::RCSE);
        let first = properties.get(&table::DATE, date)?;
        let dates = sources.replaced_dates(&digits(first))?;
        let mut days = vec![DaySettings::read(&properties, regimes, &|path| dates.check(path).map(str::to_owned))?];
        if let Some(last) = through {
            days = catch_up(&sources, regimes, first, last)?;
        }
        properties.integer(&common::MEMORY, MIN_MEGABYTES..=i64::MAX)?;
        let workers = common::parallelism(&properties, cores)?.min(2 * cores);
        let folder = |place: Option<&StoragePath>| place.map(StoragePath::to_string);
        let output_of = |day: &DaySettings| folder(day.outputs.first().map(|file| &file.folder));
        let output_path = output_of(&days[0]).map(|first| match days.last().and_then(output_of) {
            Some(last) if last != first => format!("{first} to {last}"),
            _ => first,
        });
        Ok(Self {
            regimes: regimes.to_vec(),
            machine: Machine::read(&properties, workers)?,
            remote: Remote::read(&properties, &table::RCSE)?,
            dead_letters: days[0].dead_letters.clone(),
            stage_path: folder(days[0].stage[&StageTable::Dm].split().as_ref().map(|it| &it.0))
                .filter(|_| regimes != [Regime::Output]),
            output_path,
            days,
        })
    }

    /// The tables that a run may read or replace, and the folders of its files.
    pub fn folders(&self) -> impl Iterator<Item = &StoragePath> {
        self.days.iter().flat_map(|day| day.stage.values().chain(day.outputs.iter().map(|file| &file.folder)))
    }
}

/// The settings of `encode`.
pub struct EncodeSettings {
    pub(super) key: EncodingKey,
    pub(super) region: Option<String>,
}

impl EncodeSettings {
    pub fn read(layers: &Layers, environment: Environment<'_>) -> Result<Self> {
        // The file's paths may be derived from a date that only the daily run is given. Any will do here.
        let layers = Sources::new(layers, environment)?.resolve(Some("19700101"))?;
        let properties = Properties::new(&layers, &|_| None).warned(&table::ENCODE);
        let key = properties.get(&table::KEY, str::parse)?;
        Ok(Self { key, region: properties.optional(&common::REGION, common::region)? })
    }
}

/// Reads `yyyyMMdd`.
pub fn date(text: &str) -> Result<Date, &'static str> {
    let digits = text.len() == 8 && text.bytes().all(|byte| byte.is_ascii_digit());
    text.parse().ok().filter(|_| digits).ok_or("expected a date as yyyyMMdd, such as 20201007")
}

fn digits(date: Date) -> String {
    date.strftime("%Y%m%d").to_string()
}

/// Each day has the settings that -D would give it. Where the name of an input or output file spells
/// the first date out, the day's takes its place. A folder that only spells the first date out is refused.
fn catch_up(sources: &Sources, regimes: &[Regime], first: Date, last: Date) -> Result<Vec<DaySettings>> {
    let dates: Vec<_> = first.series(jiff::Span::new().days(1)).take_while(|date| *date <= last).collect();
    if !(1..=MAX_DAYS).contains(&dates.len()) {
        let key = table::DATE.name;
        let first = digits(first);
        let last = digits(last);
        return Err(Error::settings(format!(
            "--through {last}: expected a date within ten years after `{key}`, {first}"
        )));
    }
    let mut days: Vec<DaySettings> = Vec::new();
    for date in dates {
        let layers = sources.resolve(Some(&digits(date)))?;
        let properties = Properties::new(&layers, &|_| None);
        let dates = ReplacedDates { key: table::DATE.name, current: digits(date), replaced: vec![digits(first)] };
        let redate = |path: &str| {
            let (folder, name) = path.split_at(path.rfind('/').map_or(0, |slash| slash + 1));
            let path = format!("{folder}{}", name.replace(&digits(first), &digits(date)));
            dates.check(&path).map(str::to_owned)
        };
        let day = DaySettings::read(&properties, regimes, &redate)?;
        let input = |day: &DaySettings| day.events.as_ref().map(|(input, _)| input.to_string());
        if input(&day).is_some() && input(&day) == days.last().and_then(input) {
            let advice = "with --through it must differ from day to day; put ${config.processingDate} in it";
            return Err(properties.invalid(&table::INPUT, advice));
        }
        days.push(day);
    }
    Ok(days)
}

impl DaySettings {
    /// `redate` makes the path of the input or of an output that of the day, or says why it is of another.
    fn read(
        properties: &Properties<'_>,
        regimes: &[Regime],
        redate: &dyn Fn(&str) -> Result<String, String>,
    ) -> Result<Self> {
        let today = properties.get(&table::DATE, date)?;
        // If a path is missing, so is the prefix that it would be derived from.
        let required = |path: &Property, prefix: &Property| match properties.text(path)? {
            Some(_) => Ok(()),
            None => properties.get(prefix, str::parse::<String>).map(drop),
        };
        let staged =
            |path: &Property| required(path, &table::STAGE_PATH).and_then(|()| properties.get(path, str::parse));
        let events = || {
            let encoding = match properties.optional(&table::KEY, str::parse)? {
                Some(key) => Encoding::Key(key),
                None => Encoding::Files { msisdns: staged(&table::MSISDN_CODES)?, imsis: staged(&table::IMSI_CODES)? },
            };
            Ok::<_, Error>((properties.get(&table::INPUT, |text| redate(text)?.parse())?, encoding))
        };
        let mut day = Self {
            date: today,
            yesterday: today.yesterday().map_err(|cause| properties.invalid(&table::DATE, cause))?,
            max_date: properties.get(&table::MAX_DATE, date)?,
            dead_letters: properties.get(&common::DEAD_LETTERS, common::record_sink)?,
            tac: staged(&table::TAC)?,
            stage: HashMap::new(),
            events: regimes.contains(&Regime::Events).then(events).transpose()?,
            outputs: Vec::new(),
        };
        for (table, path) in &table::STAGE_TABLES {
            let place = staged(path)?;
            if let Some((other, _)) = day.stage.iter().find(|(_, known)| **known == place) {
                return Err(properties.invalid(path, format_args!("the table {} is there too", other.name())));
            }
            day.stage.insert(*table, place);
        }
        for (table, path) in table::OUTPUT_FILES.iter().filter(|_| regimes.contains(&Regime::Output)) {
            required(path, &table::OUTPUT_PATH)?;
            let file =
                |text: &str| redate(text)?.parse::<StoragePath>()?.split().ok_or("expected a file's path".to_owned());
            let (folder, name) = properties.get(path, file)?;
            if let Some(other) = day.outputs.iter().find(|other| other.folder == folder && other.name == name) {
                return Err(properties.invalid(path, format_args!("the file of {} is there too", other.table.name())));
            }
            day.outputs.push(OutputFile { table: *table, folder, name });
        }
        Ok(day)
    }
}
