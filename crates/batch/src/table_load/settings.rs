//! The properties of `load` and `table`, and their typed values. Reading them does no I/O.

use encoding_rs::Encoding;
use systole_config::common::{MEMORY, Machine, PARALLELISM, REGION, SPILL_DIR};
use systole_config::remote::Remote;
use systole_config::{Layers, Properties, Property, PropertyTable, Section, choice, common, integer, section};
use systole_core::Result;
use systole_sql::StoragePath;

use super::columns;
use super::filedate::FileDate;
use super::row::Recipe;

/// What each worker needs of the limit, for a split of the source and a row group.
const WORKER_MEMORY: usize = 64 << 20;

section!(PLACE, "Table", {
    TARGET = Property::new("targetEndpoint", "folder of the Delta table");
});

section!(RULES, "Fixed by the table's first load", {
    MODE = Property::new("mode", "`full` appends every row; `delta` or `nofull` appends the changes");
    KEYS = Property::new("keys", "key columns, with commas between them");
    HASH = Property::new("hash", "recipe of hash_id: `framed`, or `legacy`, which is an import's default");
    PARTITIONS = Property::new("partitions", "finest folder: `day`, the default, or `month`");
});

section!(INPUT, "Source", {
    SOURCE = Property::new("sourceEndpoint", "a file of CSV, Avro or Parquet, or a folder of them").first_group_wins();
    FILEDATE = Property::new("filedate", "yyyyMMdd of rows that have none; else the date in the file's name");
    SOURCE_ID = Property::new("sourceid", "source system, for rows that name none");
    DATASET = Property::new("datasetname", "data set, for rows that name none");
    AUDIT_COLUMNS =
        Property::new("audit_columns", "the source's columns that are audit columns, or `none`; else found from it");
    SEPARATOR = Property::new("separator", "of CSV: one character, or `tab`; else found from the header");
    ESCAPE = Property::new("escape", "of quotes in CSV: `quote`, or `backslash` as in Spark; else found from the rows");
    ENCODING = Property::new("encoding", "of CSV, such as `utf-8` or `windows-1250`; else found from the bytes");
    HEADER_LINE = Property::new("header_line", "number of the line that has the CSV header; else found from the keys");
});

section!(LOADING, "Load", {
    ON_DUPLICATE =
        Property::new("on_duplicate", "if rows of one key differ, take the `last` or `fail`").default("last");
    ALLOW_EMPTY = Property::new("allow_empty", "let a snapshot without rows delete every record").default("false");
    MAX_DELETE =
        Property::new("max_delete_percent", "most of the live records that a snapshot may delete").default("50");
    MAX_FILES = Property::new("max_files", "most data files that a load writes to a partition").default("1");
    CONTROL_SOURCE =
        Property::new("controlSourceEndpoint", "Avro file of incoming control figures, or a folder of them");
    CONTROL_TARGET = Property::new("controlTargetEndpoint", "folder for the outgoing control figures, as Avro");
    ON_MISMATCH =
        Property::new("on_count_mismatch", "if rowprocessed is not the rows read, `warn` or `fail`").default("warn");
    CLUSTER = common::CLUSTER;
});

section!(HISTORY, "Import", {
    HASH_COLUMN = Property::new("hash_column", "the history's name for hash_id, if it has another");
});

const GENERAL: Section = Section { title: "General", properties: &[REGION, PARALLELISM, MEMORY, SPILL_DIR] };

const fn table(command: &'static str, sections: &'static [Section], silent: &'static [Section]) -> PropertyTable {
    PropertyTable { command, default_groups: &["Load"], sections, silent, unused: &[], ignored: &[] }
}

pub const TABLE: PropertyTable = table("load", &[PLACE, RULES, INPUT, LOADING, GENERAL], &[HISTORY]);

/// For `table import`.
pub const IMPORT: PropertyTable = table("table import", &[PLACE, RULES, INPUT, HISTORY, GENERAL], &[LOADING]);

/// For the commands that only read a table. They take the property file of its loads.
pub const QUERY: PropertyTable = table("table", &[PLACE, GENERAL], &[RULES, INPUT, LOADING, HISTORY]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum LoadMode {
    Full,
    Delta,
}

pub(super) const MODES: [(&str, LoadMode); 3] =
    [("full", LoadMode::Full), ("delta", LoadMode::Delta), ("nofull", LoadMode::Delta)];
pub(super) const RECIPES: [(&str, Recipe); 2] = [("framed", Recipe::Framed), ("legacy", Recipe::Legacy)];

/// By the number of partition columns.
pub(super) const DEPTHS: [(&str, usize); 2] = [("day", 3), ("month", 2)];

/// A table, and the machine that works on it.
pub struct TableTarget {
    pub place: StoragePath,
    pub machine: Machine,
}

/// The rules that the settings ask for. A table's first load fixes them.
pub(super) struct RequestedRules {
    pub(super) mode: Option<LoadMode>,
    pub(super) keys: Option<Vec<String>>,
    pub(super) recipe: Option<Recipe>,
    pub(super) depth: Option<usize>,
    /// Not fixed, but it decides which columns may be keys.
    pub(super) audit_columns: Option<Vec<String>>,
}

/// What stands before a quote within a quoted field of CSV.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub(super) enum Escape {
    /// A second quote, as in RFC 4180.
    Quote,
    /// A backslash, as Spark writes by default. Backslashes are doubled too.
    Backslash,
}

const ESCAPES: [(&str, Escape); 4] =
    [("quote", Escape::Quote), ("backslash", Escape::Backslash), ("\"", Escape::Quote), ("\\", Escape::Backslash)];

/// The settings for CSV files. What is not set is detected.
#[derive(Clone, Copy, Default)]
pub struct CsvDialect {
    pub(super) separator: Option<u8>,
    pub(super) escape: Option<Escape>,
    pub(super) encoding: Option<&'static Encoding>,
    pub(super) header_line: Option<usize>,
}

/// The settings of a load.
pub struct LoadSettings {
    pub target: TableTarget,
    /// Whether to find the changes and write nothing.
    pub dry_run: bool,
    pub(super) requested: RequestedRules,
    pub(super) source: StoragePath,
    pub(super) dialect: CsvDialect,
    pub(super) filedate: Option<FileDate>,
    pub(super) source_id: Option<String>,
    pub(super) dataset: Option<String>,
    pub(super) fail_on_duplicate: bool,
    pub(super) allow_empty: bool,
    pub(super) max_delete_percent: u64,
    pub(super) max_files: usize,
    pub(super) control_source: Option<StoragePath>,
    pub(super) control_target: Option<StoragePath>,
    pub(super) fail_on_mismatch: bool,
    pub(super) hash_column: Option<String>,
    pub(super) remote: Option<Remote>,
}

/// Whether these properties seem to be written for this job.
pub fn fits(layers: &Layers) -> bool {
    layers.has(&MODE) || layers.has(&KEYS)
}

impl TableTarget {
    /// The settings on a machine with this many cores.
    pub fn read(properties: &Properties<'_>, cores: usize) -> Result<Self> {
        let mut machine = Machine::read(properties, common::parallelism(properties, cores)?.min(4 * cores))?;
        machine.workers = machine.workers.min(machine.memory / WORKER_MEMORY).max(1);
        Ok(Self { place: properties.get(&TARGET, str::parse)?, machine })
    }
}

impl LoadSettings {
    /// The settings on a machine with this many cores.
    pub fn read(properties: &Properties<'_>, cores: usize) -> Result<Self> {
        let fails = |property, mild| properties.get(property, |text| choice(text, &[(mild, false), ("fail", true)]));
        let switch = [("true", true), ("false", false), ("on", true), ("off", false)];
        let line = |text: &str| integer(text, 1..=1000).map(|line| line as usize);
        let dates = systole_config::ReplacedDates::find(properties, &FILEDATE)?;
        properties.get(&SOURCE, |path| dates.check(path).map(drop))?;
        Ok(Self {
            source: properties.get(&SOURCE, str::parse)?,
            target: TableTarget::read(properties, cores)?,
            dry_run: false,
            requested: RequestedRules {
                mode: properties.optional(&MODE, |text| choice(text, &MODES))?,
                keys: properties.optional(&KEYS, keys)?,
                recipe: properties.optional(&HASH, |text| choice(text, &RECIPES))?,
                depth: properties.optional(&PARTITIONS, |text| choice(text, &DEPTHS))?,
                audit_columns: properties.optional(&AUDIT_COLUMNS, audit_columns)?,
            },
            dialect: CsvDialect {
                separator: properties.optional(&SEPARATOR, separator)?,
                escape: properties.optional(&ESCAPE, |text| choice(text, &ESCAPES))?,
                encoding: properties.optional(&ENCODING, encoding)?,
                header_line: properties.optional(&HEADER_LINE, line)?,
            },
            filedate: properties.optional(&FILEDATE, str::parse)?,
            source_id: properties.text(&SOURCE_ID)?,
            dataset: properties.text(&DATASET)?,
            fail_on_duplicate: fails(&ON_DUPLICATE, "last")?,
            allow_empty: properties.get(&ALLOW_EMPTY, |text| choice(text, &switch))?,
            max_delete_percent: properties.integer(&MAX_DELETE, 0..=100)? as u64,
            max_files: properties.integer(&MAX_FILES, 1..=10_000)? as usize,
            control_source: properties.optional(&CONTROL_SOURCE, str::parse)?,
            control_target: properties.optional(&CONTROL_TARGET, str::parse)?,
            fail_on_mismatch: fails(&ON_MISMATCH, "warn")?,
            hash_column: properties.text(&HASH_COLUMN)?.as_deref().map(columns::clean),
            remote: Remote::read(properties, &TABLE)?,
        })
    }

    /// The places that hold no snapshot, even if they lie in the source.
    pub(super) fn outputs(&self) -> Vec<&StoragePath> {
        self.control_source.iter().chain(&self.control_target).chain([&self.target.place]).collect()
    }
}

fn keys(text: &str) -> Result<Vec<String>, String> {
    let keys: Vec<_> = text.split(',').map(columns::clean).collect();
    match keys.iter().enumerate().find(|(index, key)| key.is_empty() || keys[..*index].contains(key)) {
        None => Ok(keys),
        Some((_, key)) if key.is_empty() => Err("expected names of columns, with one comma between them".into()),
        Some((_, key)) => Err(format!("`{key}` is named twice")),
    }
}

fn audit_columns(text: &str) -> Result<Vec<String>, String> {
    if columns::clean(text) == "none" {
        return Ok(Vec::new());
    }
    let names = keys(text)?;
    if names.iter().all(|name| columns::FROM_SOURCE.contains(&name.as_str())) {
        Ok(names)
    } else {
        Err(format!("expected `none`, or some of {}", columns::FROM_SOURCE.join(", ")))
    }
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.to_ascii_lowercase().as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [mark] if !mark.is_ascii_alphanumeric() && !matches!(mark, b'"' | 0) => Ok(*mark),
        _ => Err("expected one ASCII character such as `,` or `;`, or `tab`"),
    }
}

fn encoding(text: &str) -> Result<&'static Encoding, &'static str> {
    Encoding::for_label_no_replacement(text.as_bytes())
        .ok_or("expected the name of an encoding, such as utf-8, utf-16le, windows-1252 or macintosh")
}
