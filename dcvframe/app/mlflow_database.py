"""MLflow's SQLite file, made so that a kill at any moment leaves it usable."""

import contextlib
import itertools
import shutil
import sqlite3
import tempfile
from pathlib import Path

from .mlflow_access import sqlite_uri


def ensure_database(file: Path) -> Path | None:
    """Make the file if it is missing or half made. Gives where a half-made one is kept.

    MLflow builds its tables in many steps, and cannot go on from the middle of one. So they are
    built elsewhere, any rows are copied over, and the whole takes the file's place at once.
    """
    if file.exists() and not _is_half_made(file):
        return None
    from mlflow import MlflowClient

    kept, part = None, file.with_name(f".{file.name}.part")
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        draft = Path(scratch, "mlflow.db")
        MlflowClient(sqlite_uri(draft))
        if file.exists() and file.stat().st_size:
            _copy_rows(file, draft)
            names = (file.with_name(f"{file.name}.damaged-{n}") for n in itertools.count(1))
            shutil.copy(file, kept := next(each for each in names if not each.exists()))
        shutil.copy(draft, part)
    file.with_name(f"{file.name}-journal").unlink(missing_ok=True)
    part.replace(file)
    return kept


def _is_half_made(file: Path) -> bool:
    """MLflow's last step in making one is to add its default experiment."""
    with contextlib.closing(sqlite3.connect(file, timeout=30)) as database:
        tables = _tables(database, "main")
        if any(each.startswith("_alembic_tmp_") for each in tables) or not tables:
            return True
        if "experiments" not in tables:
            return tables <= {"alembic_version"}  # anything else is another program's database
        return not database.execute("SELECT 1 FROM experiments LIMIT 1").fetchone()


def _copy_rows(old: Path, new: Path) -> None:
    """In the columns that both have. A row that does not fit raises, so that none is lost."""
    with contextlib.closing(sqlite3.connect(new)) as database, database:
        database.execute("ATTACH DATABASE ? AS old", [str(old)])
        sources = _tables(database, "old")
        for table in _tables(database, "main") - {"alembic_version"}:
            # Part-way through a step, a table's rows are under the temporary name alone.
            source = next((n for n in (table, f"_alembic_tmp_{table}") if n in sources), None)
            if source:
                shared = _columns(database, "main", table) & _columns(database, "old", source)
                listed = ", ".join(f'"{each}"' for each in shared)
                database.execute(
                    f'REPLACE INTO main."{table}" ({listed}) SELECT {listed} FROM old."{source}"'
                )


def _tables(database: sqlite3.Connection, schema: str) -> set[str]:
    rows = database.execute(f"SELECT name FROM {schema}.sqlite_master WHERE type = 'table'")
    return {name for [name] in rows if not name.startswith("sqlite_")}


def _columns(database: sqlite3.Connection, schema: str, table: str) -> set[str]:
    return {row[1] for row in database.execute(f'PRAGMA {schema}.table_info("{table}")')}
