//! The regime `output`: a plain file for each of seven tables, with its lines in the order of their bytes.

use std::io::{self, BufWriter, Write};

use datafusion::arrow::array::AsArray;
use systole_connectors::FileSet;
use systole_core::{Error, Result};
use systole_sql::StoragePath;

use super::functions::Function;
use super::step::RegimeStep;
use super::tables::StageTable;

const UAU: &str = "
    SELECT replace(CAST(time_key_code AS VARCHAR), '-', '') AS time_key_code, natco_key_code,
           rcse_client_key_code, rcse_terminal_key_code, rcse_terminal_sw_key_code, unique_users
    FROM uau";

/// Triples of five users or fewer are folded into one row for their date.
const INIT_USER: &str = "
    SELECT * FROM init_user WHERE rcse_reg_users_all > 5
    UNION ALL
    SELECT date_id, natco_code, '-999' AS client, '-999' AS terminal, '-999' AS software,
           sum(coalesce(rcse_reg_users_new, 0)), sum(coalesce(rcse_reg_users_all, 0))
    FROM init_user WHERE coalesce(rcse_reg_users_all, 0) <= 5 GROUP BY 1, 2";

pub(super) fn run(step: &RegimeStep<'_>) -> Result<()> {
    let files = &step.day.outputs;
    for file in files {
        step.use_today(file.table)?;
    }
    let mut folders = Vec::new();
    for (index, first) in files.iter().enumerate() {
        if files[..index].iter().any(|file| file.folder == first.folder) {
            continue;
        }
        let here = || files.iter().filter(|file| file.folder == first.folder);
        let names: Vec<_> = here().map(|file| file.name.as_str()).collect();
        let set = FileSet::new(step.storage.store(&first.folder)?, &names)?;
        for file in here() {
            set.write(&file.name, |out| Ok(write(step, file.table, &file.folder.join(&file.name), out)?))?;
        }
        folders.push(set);
    }
    step.commit(folders)
}

fn write(step: &RegimeStep<'_>, table: StageTable, file: &StoragePath, out: &mut dyn Write) -> Result<()> {
    let rows = match table {
        StageTable::Uau => UAU.to_owned(),
        StageTable::InitUser => INIT_USER.to_owned(),
        _ => format!("SELECT * FROM {}", table.name()),
    };
    let columns: Vec<_> = table.column_names().collect();
    step.define("line", Function::Line(columns.len()))?;
    let values: Vec<_> = columns.iter().map(|column| format!("CAST({column} AS VARCHAR)")).collect();
    let lines = format!("SELECT line({}) FROM ({rows}) ORDER BY 1", values.join(", "));

    let cannot_write = |cause: io::Error| Error::caused(format_args!("cannot write {file}"), &cause);
    let mut out = BufWriter::with_capacity(1 << 20, out);
    let written = step.context.metrics().counter("output_rows", "");
    writeln!(out, "\u{feff}{}", columns.join("|").to_uppercase()).map_err(cannot_write)?;
    step.session.query_on(step.cluster, &file.to_string(), &lines, |batch| {
        written.add(batch.num_rows() as u64);
        let mut lines = batch.column(0).as_string::<i32>().iter().flatten();
        lines.try_for_each(|line| writeln!(out, "{line}")).map_err(cannot_write)
    })?;
    out.flush().map_err(cannot_write)
}
