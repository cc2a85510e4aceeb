"""DuckDB, which is installed in the work folder and runs the files of SQL in benches/duckdb."""

from dataclasses import dataclass, replace
from pathlib import Path

from .process import ROOT, Measurement, install, measure

VERSION = "2.0.1"
SCRIPTS = ROOT / "benches/duckdb"


@dataclass(frozen=True)
class DuckDB:
    python: Path

    @staticmethod
    def install(work: Path) -> "DuckDB":
        return DuckDB(install(work, "duckdb", VERSION))

    def run(self, script: str, **values: object) -> Measurement:
        """The seconds are those of the SQL alone; the peak memory is the whole process's."""
        words = [f"{name}={value}" for name, value in values.items()]
        measured = measure([self.python, SCRIPTS / "run", SCRIPTS / script, *words])
        return replace(measured, seconds=float(measured.stdout))
