"""Opens SAS data sets (.sas7bdat) and transport files (.xpt).

SAS has only text and floating-point numbers. A date is a number of days from 1960 and a datetime a number of seconds,
and only a column's display format says which it is.
"""

from __future__ import annotations

import codecs
import mmap
import re
from pathlib import Path
from typing import Any

import polars as pl

from claimlayer.errors import InputError
from claimlayer.ingest.sources.file_formats import frame_as_source
from claimlayer.ingest.sources.folders import folder_values, name_in_source
from claimlayer.ingest.sources.table import DescribeRow, Source, SourceRequest, describe_by_number
from claimlayer.ingest.stages import Stages, first_line

DATA_SET_SIGNATURE = bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")  # after twelve bytes of zeros
TRANSPORT_SIGNATURE = b"HEADER RECORD*******LIB"
_TRANSPORT_MEMBER = b"HEADER RECORD*******MEMB"
_TRANSPORT_ROWS = b"HEADER RECORD*******OBS"
_TRANSPORT_RECORD_BYTES = 80
_ENCODINGS_OF_SAS = {"wlatin1": "cp1252", "wlatin2": "cp1250", "wcyrillic": "cp1251"}

_DAYS_FROM_1960_TO_1970 = 3653
_LARGEST_EXACT_INTEGER = 2**53
_MOST_DAYS = 3_000_000  # past the year 9999; a datetime that was given a date's format is far larger
# pyreadstat knows only some widths of some formats, and would leave the rest as numbers.
_DATE_FORMAT = re.compile(
    r"(DATE|DAY|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|MONTH|MONNAME|QTRR?|JULIAN|JULDAY"
    r"|WEEKDAT[EX]|WORDDAT[EX]|WEEKDAY|WEEK[UVW]|DOWNAME|(E|B|IS)8601DA|NLDATE[A-Z]*|MINGUO|NENGO"
    r"|[A-Z]{3}DF(DD|DE|DN|DWN|MN|MY|WDX|WKX))[\d.]*"
)
_DATETIME_FORMAT = re.compile(
    r"(DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(E|B|IS)8601(D[TN]|LX)|NLDATM[A-Z]*|[A-Z]{3}DFDT)[\d.]*"
)
_UTC_FORMAT = re.compile(r"(E|B|IS)8601D[ZX][\d.]*")


def import_sas_reader(label: str) -> Any:
    """Import pyreadstat, or say which extra installs it."""
    try:
        import pyreadstat
    except ImportError:
        raise InputError(f'{label}: SAS files need an extra. In the checkout: pip install ".[sas]"') from None
    return pyreadstat


def open_sas(stages: Stages, request: SourceRequest) -> Source:
    """Open SAS files as one table. Only the columns that are later loaded are held in memory."""
    paths, source = request.paths, request.section.source
    spellings = [_column_spellings(path, request) for path in paths]
    in_folders = [folder_values(path, source) for path in paths]
    names_by_key: dict[str, str] = {}
    for names_in_part in (*(spelling.values() for spelling in spellings), *in_folders):
        for name in names_in_part:
            names_by_key.setdefault(name.lower(), name)
    names = list(names_by_key.values())

    def load(stages: Stages, relation: str, positions: list[int]) -> DescribeRow:
        wanted = [names[position] for position in positions]
        parts = [_read_columns(path, request, wanted) for path in paths]
        frame = _stacked(parts, request.label)
        unread = [pl.lit(None).alias(name) for name in names if name not in wanted]
        frame_as_source(frame.with_columns(unread).select(names), request.label).load(stages, relation, positions)
        heights = [part.height for part in parts]

        def describe_row(row_id: int) -> str:
            index = 0
            while row_id >= heights[index]:
                row_id, index = row_id - heights[index], index + 1
            return f"{describe_by_number(row_id)} of {name_in_source(paths[index], source)}"

        return describe_row if len(paths) > 1 else describe_by_number

    return Source(request.label, names, load, day_numbers="sas")


def _read(path: Path, request: SourceRequest, **options: Any) -> tuple[dict[str, Any], Any]:
    """Read a file's raw values and its description."""
    pyreadstat = import_sas_reader(request.label)
    name = name_in_source(path, request.section.source)
    with path.open("rb") as file:
        is_transport = file.read(len(TRANSPORT_SIGNATURE)) == TRANSPORT_SIGNATURE
    if is_transport:
        _check_transport_file(path, name)
    encoding = _iconv_name(request.section.encoding)
    read = pyreadstat.read_xport if is_transport else pyreadstat.read_sas7bdat
    try:
        values, description = read(
            path, encoding=encoding, disable_datetime_conversion=True, output_format="dict", **options
        )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeError) as error:
        raise InputError(
            f"{name}: the SAS file cannot be read ({first_line(error)}). If its text is at fault, set encoding, such "
            'as "cp1252".'
        ) from None
    if is_transport and options.get("metadataonly"):
        _check_last_row(path, name, sum(description.variable_storage_width.values()))
    return values, description


def _iconv_name(encoding: str | None) -> str | None:
    """The reader's library spells encodings as iconv does, and users as Python or SAS does."""
    if encoding is None:
        return None
    try:
        known = codecs.lookup(_ENCODINGS_OF_SAS.get(encoding.lower(), encoding)).name
    except LookupError:
        return encoding  # which iconv may yet know
    if known.startswith("cp125"):
        return f"WINDOWS-{known[2:]}"
    return known.replace("iso8859", "iso-8859").replace("euc_", "euc-").replace("mac-roman", "macintosh").upper()


def _column_spellings(path: Path, request: SourceRequest) -> dict[str, str]:
    """Return a file's column names by their lower case, since SAS ignores the case of a name."""
    _, description = _read(path, request, metadataonly=True)
    return {name.lower(): name for name in description.column_names}


def _check_transport_file(path: Path, name: str) -> None:
    """Refuse a file that is cut short or has several data sets. It holds no count of rows that would show either."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        if len(content) % _TRANSPORT_RECORD_BYTES:
            raise InputError(f"{name}: the file is cut short or damaged. Copy it again, as binary.")
        if content.find(_TRANSPORT_MEMBER) != content.rfind(_TRANSPORT_MEMBER):
            raise InputError(f"{name}: the file holds several data sets. Export one to a file of its own.")


def _check_last_row(path: Path, name: str, row_bytes: int) -> None:
    """A whole transport file ends with whole rows, and then blanks up to the end of a record."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        rows_header = content.find(_TRANSPORT_ROWS)
        n_left_over = (len(content) - rows_header - _TRANSPORT_RECORD_BYTES) % max(row_bytes, 1)
        left_over = content[len(content) - n_left_over :]
    if rows_header < 0 or n_left_over >= _TRANSPORT_RECORD_BYTES or left_over.strip(b" \0"):
        raise InputError(f"{name}: the file is cut short, as it ends within a row. Copy it again, as binary.")


def _read_columns(path: Path, request: SourceRequest, wanted: list[str]) -> pl.DataFrame:
    """Read the wanted columns of one file, taking those that it lacks from its key=value folders."""
    file_name = name_in_source(path, request.section.source)
    in_folders = {key.lower(): value for key, value in folder_values(path, request.section.source).items()}
    spellings = _column_spellings(path, request)
    stored = [spellings[name.lower()] for name in wanted if name.lower() in spellings]
    values, description = _read(path, request, usecols=stored or None)
    n_rows = len(next(iter(values.values())))
    columns = {}
    for name in wanted:
        if own_name := spellings.get(name.lower()):
            if description.readstat_variable_types[own_name] == "string":
                columns[name] = pl.Series(list(values[own_name]), dtype=pl.String).replace("", None)
            else:
                numbers = pl.Series(list(values[own_name]), dtype=pl.Float64).fill_nan(None)
                display_format = (description.original_variable_types[own_name] or "").upper()
                columns[name] = _as_formatted(numbers, display_format, f"{file_name}: {own_name!r}")
        elif name.lower() in in_folders:
            columns[name] = pl.repeat(in_folders[name.lower()], n_rows, dtype=pl.String, eager=True)
        else:
            raise InputError(f"{file_name}: there is no column {name!r}, which other files have.")
    return pl.DataFrame(columns)


def _as_formatted(numbers: pl.Series, display_format: str, place: str) -> pl.Series:
    """Turn numbers into the dates or times that their format shows. Whole numbers, as ids are, become integers."""
    if _DATE_FORMAT.fullmatch(display_format):
        if (numbers.abs() > _MOST_DAYS).any():
            raise InputError(f"{place} has the date format {display_format}, but its values are too large for days.")
        return (numbers.floor() - _DAYS_FROM_1960_TO_1970).cast(pl.Int32).cast(pl.Date)
    is_utc = _UTC_FORMAT.fullmatch(display_format)
    if is_utc or _DATETIME_FORMAT.fullmatch(display_format):
        if (numbers.abs() > _MOST_DAYS * 86_400).any():
            raise InputError(f"{place} has the format {display_format}, but its values are too large for seconds.")
        microseconds = ((numbers - _DAYS_FROM_1960_TO_1970 * 86_400) * 1e6).round().cast(pl.Int64)
        return microseconds.cast(pl.Datetime("us", "UTC" if is_utc else None))
    if ((numbers == numbers.floor()) & (numbers.abs() <= _LARGEST_EXACT_INTEGER)).all():
        return numbers.cast(pl.Int64)
    return numbers


def _stacked(parts: list[pl.DataFrame], label: str) -> pl.DataFrame:
    """Join the files' rows, unless a column means different things in them."""
    for name in parts[0].columns:
        kinds = {"number" if part[name].dtype.is_numeric() else str(part[name].dtype) for part in parts}
        if len(kinds) > 1:
            raise InputError(f"{label}: {name!r} has different types or formats in these files. Write them alike.")
    return pl.concat(parts, how="vertical_relaxed")
