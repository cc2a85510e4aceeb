"""DuckDB, which is installed in the work folder and runs the files of SQL in benches/duckdb."""

import sys
from dataclasses import dataclass, replace
from pathlib import Path

from .process import ROOT, Measurement, log, measure

VERSION = "2.0.1"
SCRIPTS = ROOT / "benches/duckdb"


@dataclass(frozen=True)
class DuckDB:
    python: Path

    @staticmethod
    def install(work: Path) -> "DuckDB":
        venv = work / f"duckdb-{VERSION}"
        if not any(venv.glob(f"lib/*/site-packages/duckdb-{VERSION}.dist-info")):
            log(f"installing DuckDB in {venv}")
            measure([sys.executable, "-m", "venv", venv])
            measure([venv / "bin/pip", "install", "--quiet", f"duckdb=={VERSION}"])
        return DuckDB(venv / "bin/python")

    def run(self, script: str, **values: object) -> Measurement:
        """The seconds are those of the SQL alone; the peak memory is the whole process's."""
        words = [f"{name}={value}" for name, value in values.items()]
        measured = measure([self.python, SCRIPTS / "run", SCRIPTS / script, *words])
        return replace(measured, seconds=float(measured.stdout))
