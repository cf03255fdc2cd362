"""What each command does: call the pipeline, write the folder, and print."""

from __future__ import annotations

import json
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import claimlayer_sim
from claimlayer.api.commands import carry_out, check_cache_is_apart, outcome_of
from claimlayer.api.reproduce.meyers_triangles import meyers
from claimlayer.api.reproduce.papers import Request, england, guszcza_lommele, larsen
from claimlayer.cli import show
from claimlayer.cli.progress import progress_bars
from claimlayer.cli.reading import load_or_infer_study
from claimlayer.errors import InputError, nearest
from claimlayer.report.files import write_record, write_tables
from claimlayer.report.folder import check_replaceable, whole_folder
from claimlayer.report.read_back.read_back import add_selections
from claimlayer.report.result import Result
from claimlayer.report.workbook.edited_workbook import KeptWorkbookWarning
from claimlayer.review.backtest.run import run_backtest
from claimlayer.review.outcome import RUN_FORMAT, Outcome
from claimlayer.review.output_tables import against_truth
from claimlayer.review.run import run_study
from claimlayer.runtime.runner import Runner, open_runner
from claimlayer.study.study import Study, marked_guesses

PAPERS = {"guszcza-lommele": guszcza_lommele, "england": england, "larsen": larsen, "meyers": meyers}


@dataclass(frozen=True)
class CommandOptions:
    """The options that the commands share. None means that an option was not given."""

    out: Path | None
    seed: int | None = None
    replicates: int | None = None
    jobs: int | None = None
    scheduler: str | None = None
    memory_limit: str | None = None
    cache: Path | None = None

    def applied_to(self, study: Study) -> Study:
        """Make a copy of a study in which the options that were given take the place of its settings."""
        given = {"seed": self.seed, "replicates": self.replicates}
        ranges = {key: value for key, value in given.items() if value is not None}
        return study.replace(ranges=ranges, memory_limit=self.memory_limit or study.memory_limit)

    @contextmanager
    def runner(self) -> Iterator[Runner]:
        """Open the workers for the replicates, with their progress shown on standard error."""
        check_cache_is_apart(self.cache, self.out)
        with progress_bars() as progress, open_runner(self.jobs, self.scheduler, progress, self.cache) as runner:
            yield runner

    def folder_for(self, command: str) -> Path:
        """Return the output folder, once it is known to be replaceable, so that no work is wasted."""
        assert self.out is not None
        check_replaceable(self.out, command)
        return self.out


def run(path: str, options: CommandOptions, previous: Path | None = None, *, details: bool = False) -> None:
    """Run a study, write its folder and print the main tables."""
    study = options.applied_to(load_or_infer_study(path))
    earlier = outcome_of(previous) if previous else None
    result = _carried_out("run", lambda runner: run_study(study, runner, None, earlier, marked_guesses(path)), options)
    show.run(result, options.out, details=details)


def _carried_out(command: str, work: Callable[[Runner], Outcome], options: CommandOptions) -> Result:
    """Do a command's work and save it, and print what became of an edited workbook in the way of any other warning."""
    show_other = warnings.showwarning

    def show_warning(message: Warning | str, category: type[Warning], *where: Any) -> None:
        if category is KeptWorkbookWarning:
            show.say(str(message), "yellow")
        else:
            show_other(message, category, *where)

    with warnings.catch_warnings():
        warnings.simplefilter("always", KeptWorkbookWarning)
        warnings.showwarning = show_warning  # type: ignore[assignment]
        return carry_out(command, work, options.out, options.runner())


def select(study: Path, workbook: Path) -> None:
    """Add a workbook's selections to a study file, and print them."""
    found = add_selections(study, workbook)
    if found.toml():
        show.say(f"Added to {study}:\n{found.toml()}")
    else:
        show.say(f"The workbook has no selection that {study} lacks.")
    show.warnings(found.notes)
    if found.toml():
        show.say(f"Next: claimlayer run {study}")


def backtest(path: str, at: Sequence[str], options: CommandOptions) -> None:
    """Backtest a study at the dates `at`, write its folder and print the scores."""
    study = options.applied_to(load_or_infer_study(path))
    result = _carried_out("backtest", lambda runner: run_backtest(study, runner, at), options)
    show.backtest(result, options.out)


def demo(options: CommandOptions) -> None:
    """Reserve a simulated book, and show each estimate beside the true reserve."""
    history = claimlayer_sim.simulate("credit-mix", seed=options.seed or 0)

    def with_truth(runner: Runner) -> Outcome:
        outcome = run_study(options.applied_to(Study(**history.study())), runner)
        truth = against_truth(outcome.tables["estimates"], history.truth())
        return Outcome(outcome.tables | {"truth": truth}, outcome.record)

    result = _carried_out("run", with_truth, options)
    show.say(
        "A simulated book in which bad-credit claims, which develop more slowly, grow from 30% to 75% of the mix.\n"
    )
    show.run(result, options.out)


def simulate(scenario: str, settings: Sequence[str], options: CommandOptions, *, layout: str, parquet: bool) -> None:
    """Write a simulated history and its study file. Each of `settings` is a parameter, as NAME=VALUE."""
    out = options.folder_for("simulate")
    seed = options.seed or 0
    parameters = _parse_parameters(settings)
    record = {"format": RUN_FORMAT, "command": "simulate", "scenario": scenario, "seed": seed, "parameters": parameters}
    try:
        history = claimlayer_sim.simulate(scenario, seed=seed, **parameters)
        with whole_folder(out, "simulate") as draft:
            history.write(draft, layout=layout, parquet=parquet)
            write_record(record, draft)
    except (ValueError, TypeError) as error:  # the simulator does not import claimlayer, so it has no InputError
        raise InputError(str(error)) from None
    true_reserve = history.truth()["reserve"][-1]
    show.say(f"The true reserve at {history.valuation_date} is {true_reserve:,.2f}; truth.csv gives it by origin.")
    show.say(f"Next: claimlayer run {out / 'study.toml'}")


def _parse_parameters(settings: Sequence[str]) -> dict[str, Any]:
    parameters = {}
    for setting in settings:
        name, _, value = setting.partition("=")
        parameters[name.strip()] = _parse_value(value)
    return parameters


def _parse_value(text: str) -> object:
    """Read the value of a `--set` option: one number, or a list of them with commas between."""
    try:
        values = json.loads(f"[{text}]")
    except ValueError:
        values = []
    if not values:
        raise InputError(f"--set takes NAME=VALUE with a number, or numbers and commas, as the value; not {text!r}.")
    return values if len(values) > 1 else values[0]


def reproduce(paper: str, options: CommandOptions, data: Path | None = None) -> None:
    """Print a paper's figures beside ours, and write the tables if there is an output folder."""
    if paper not in PAPERS:
        raise InputError(f"There is no paper {paper!r}. {nearest(paper, PAPERS)}")
    out = options.folder_for("reproduce") if options.out else None
    with options.runner() as runner:
        exhibits = PAPERS[paper](Request(runner, options.seed or 0, options.replicates, data))
    for exhibit in exhibits:
        show.table(exhibit.title, exhibit.table, decimals=exhibit.decimals)
    if out:
        with whole_folder(out, "reproduce") as draft:
            write_tables({exhibit.name: exhibit.table for exhibit in exhibits}, draft)
            write_record({"format": RUN_FORMAT, "command": "reproduce", "paper": paper}, draft)
