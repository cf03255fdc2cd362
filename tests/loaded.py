"""Shows what a reader hands over, before any parsing."""

from typing import NamedTuple

from claimlayer.ingest.sources.opening import open_source
from claimlayer.ingest.sources.table import Source, load_table
from claimlayer.ingest.stages import open_stages
from claimlayer.study.table_sections import TableSection


class Loaded(NamedTuple):
    source: Source
    columns: dict
    types: dict
    warnings: str

    @property
    def first(self):
        return {name: values[0] for name, values in self.columns.items()}


def loaded(source, **keys):
    """Every column of a source. Timestamps are given as DuckDB's text, in UTC if they have a zone."""
    with open_stages(2**29) as stages:
        opened = open_source(stages, TableSection(source=source, **keys), ())
        table = load_table(stages, opened, "loaded", opened.names)
        types = {name: table.type_of(name) for name in opened.names}
        columns = {}
        for name, sql_type in types.items():
            value = table.column(name) + ("::varchar" if sql_type.startswith("TIMESTAMP") else "")
            columns[name] = [cell for (cell,) in stages.run(f"select {value} from loaded order by row_id")]
        return Loaded(opened, columns, types, "\n".join(stages.warnings))
