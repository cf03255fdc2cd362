"""What an estimator's `fit` returns: a fitted model, with its tables, ranges and scores."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar, cast

import polars as pl

from claimlayer.api.saved_models import SavedModel, saved_form
from claimlayer.book.book import BookData
from claimlayer.book.segment import ALL, Segment
from claimlayer.errors import InputError, listing, nearest
from claimlayer.methods.claim_method import ClaimFit
from claimlayer.methods.layers.layered import Layered
from claimlayer.methods.registry import LAYERED, METHODS, method_for
from claimlayer.methods.segment_analysis import SegmentAnalysis
from claimlayer.numerics.arrays import on_one_thread
from claimlayer.numerics.frames import stacked, with_first_column
from claimlayer.ranges.catalogue import range_methods
from claimlayer.report.display import as_html, as_plain_text, readable
from claimlayer.review import output_tables
from claimlayer.review.assumption_tests import add_tests
from claimlayer.review.cash_flows import factors
from claimlayer.review.estimates import add_estimate, add_queries
from claimlayer.review.matching import check_against, with_methods
from claimlayer.review.outcome import Findings, Rank
from claimlayer.review.run import ranges_alone
from claimlayer.review.stacking import in_parts, stacks_of
from claimlayer.review.unused import unused_by_estimator
from claimlayer.runtime.runner import Runner, check_jobs
from claimlayer.study.judgement_sections import ULTIMATE
from claimlayer.study.study import Study

Done = TypeVar("Done")

_COEFFICIENT_DECIMALS = 4


class FittedModel:
    """A model fitted to a Book, as `fit` returns it. Its tables have the columns of the run's files of the same names.

    Examples
    --------
    >>> import claimlayer
    >>> import polars as pl
    >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
    >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
    >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
    >>> claimlayer.ChainLadder().fit(book)
    <FittedModel chain_ladder: reserve 60 at 2023-12-31>
    segment  origin  latest  reserve  ultimate
    all      2022    150.00     0.00    150.00
    all      2023    120.00    60.00    180.00
    all      total   270.00    60.00    330.00
    <BLANKLINE>
    The chain ladder's links
    segment   12-24  24-ult
    all      1.5000  1.0000
    <BLANKLINE>
    1 warning, in .warnings
    """

    def __init__(self, book: BookData, study: Study, unused_settings: Sequence[str] = ()) -> None:
        check_against(study, book)
        self._book = book
        self._study = study
        self._method = (study.model.methods or ())[0]
        self._unused_settings = unused_settings
        self._estimated = Findings(book.segment_names)
        self._stacks: list[SegmentAnalysis] = []
        with on_one_thread(with_claims=book.n_claims > 0):
            for stack in stacks_of(study, book):
                for work, findings in in_parts(self._estimate, stack):
                    self._stacks.append(work)
                    self._estimated.extend(findings)
        if len(book.segments) > 1:
            self._estimated.add_total("estimates", ("method", "origin"), len(book.segments))

    def _estimate(self, segment: Segment) -> tuple[SegmentAnalysis, Findings]:
        work, findings = SegmentAnalysis(segment, self._book, self._study, Runner()), Findings()
        try:
            add_estimate(work, self._method, findings)
        except InputError as error:
            raise type(error)(*(f"{segment.prefix}{self._method}: {fault}" for fault in error.faults)) from None
        return work, findings

    @cached_property
    def _segments(self) -> list[SegmentAnalysis]:
        """Each segment alone, in the Book's order."""
        by_name = {member.segment.name: member for work in self._stacks for member in work.members()}
        return [by_name[name] for name in self._book.segment_names]

    def _on_every_stack(self, step: Callable[[SegmentAnalysis], Done]) -> list[Done]:
        """Do a further step on the fits. A stack that has to be divided for it is fitted again, in its parts."""

        def on_part(work: SegmentAnalysis, part: Segment) -> Done:
            return step(work if part is work.as_read else work.changed(segment=part))

        with on_one_thread(with_claims=self._book.n_claims > 0):
            return [done for work in self._stacks for done in in_parts(partial(on_part, work), work.as_read)]

    @cached_property
    def _warnings(self) -> list[str]:
        """The tests and the queries take longer than most estimates, so they wait until they are asked for."""

        def doubts(work: SegmentAnalysis) -> Findings:
            findings = Findings()
            add_tests(work, [self._method], findings)
            add_queries(work, [self._method], findings)
            return findings

        findings = Findings(self._book.segment_names)
        unused = [*self._unused_settings, *unused_by_estimator(self._study, self._book)]
        findings.warn(ALL, *unused, rank=Rank.UNUSED_SETTING)
        for found in (self._estimated, *self._on_every_stack(doubts)):
            findings.extend(found)
        return findings.warnings(self._book)

    def _table(self, name: str) -> pl.DataFrame:
        """A table of the estimate, with no rows if the method has none such."""
        if self._estimated.has(name):
            return readable(self._estimated.table(name))
        return readable(output_tables.with_empty({}).get(name, pl.DataFrame()))

    @property
    def reserve(self) -> float:
        """The reserve in total, over all origins and segments.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.ChainLadder().fit(book)
        >>> fitted.reserve
        60.0
        """
        return float(self.estimates["reserve"][-1])

    @property
    def estimates(self) -> pl.DataFrame:
        """The paid losses, the reserve and the ultimate, by segment and origin and in total.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.ChainLadder().fit(book)
        >>> fitted.estimates.select("origin", "ultimate").rows()
        [('2022', 150.0), ('2023', 180.0), ('total', 330.0)]
        """
        return self._table("estimates")

    @property
    def coefficients(self) -> pl.DataFrame:
        """The fitted coefficients. The layers' are on the log scale, with standard errors. A chain ladder has none.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.LayeredModel().fit(book)
        >>> fitted.coefficients["estimate"].exp().round(6)[0]  # the link to 24 months
        1.5
        """
        method = METHODS[self._method]
        name = f"{method.coefficients_table}{method.table_suffix}"
        return readable(self._table(name if self._estimated.has(name) else "coefficients"), _COEFFICIENT_DECIMALS)

    @property
    def factors(self) -> pl.DataFrame:
        """The rows of factors.csv: the chain ladder's link from each age, under this model's settings.

        The last link is the tail. The methods from premium use these links too. For a claim-level model they are the
        chain ladder that it is compared with, and its own development is in `coefficients`.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> claimlayer.ChainLadder(tail=1.05).fit(book).factors["link"].to_list()
        [1.5, 1.05]
        """
        basis = METHODS[self._method].basis or self._study.basis
        findings = Findings(self._book.segment_names)
        for names, rows in self._on_every_stack(lambda work: (work.segment.names, factors(work.judged_on(basis)))):
            findings.add(names, "factors", rows)
        return readable(findings.table("factors"))

    @property
    def claims(self) -> pl.DataFrame:
        """Each reported claim's paid losses, reserve and ultimate. A chain ladder has none.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.LayeredModel().fit(book)
        >>> fitted.claims["reserve"].round().to_list()
        [0.0, 60.0]
        """
        return self._table("claims")

    @property
    def warnings(self) -> list[str]:
        """Every doubt about the data and the fit, and every setting that was not used. The gravest come first.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.ChainLadder().fit(book)
        >>> fitted.warnings[0][:50]
        'The last link is well above 1 and there is no tail'
        """
        return list(self._warnings)

    def projections(self) -> pl.DataFrame:
        """Project each reported claim to every age that it has yet to reach.

        Returns
        -------
        polars.DataFrame
            The columns segment, claim_id, origin, age and projected, which is the expected losses to date.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.LayeredModel().fit(book)
        >>> fitted.projections()["projected"].round().to_list()  # the second claim, at 24 months
        [180.0]
        """
        if not method_for(self._study, self._method).needs_claims:
            raise InputError(f"{self._method} does not project single claims.")
        tables = [
            with_first_column("segment", work.segment.name, output_tables.projections(work.fit(self._method)))
            for work in self._segments
        ]
        return readable(stacked(tables))

    def to_statsmodels(self, layer: str, *, segment: str | None = None) -> Any:
        """Give one layer of a layered model as a statsmodels result, for its summary, tests and residuals.

        It is a Poisson GLM with a row for each claim in that step of age, and robust (HC0) errors. Its coefficients and
        errors are those in `coefficients`. As losses are not counts, its deviance and likelihood mean little. Its own
        `predict` takes the design's columns; to score claims by their covariates, use `FittedModel.predict`.

        Parameters
        ----------
        layer : str
            The layer's name: "M24" takes claims to the age of 24 months.
        segment : str, optional
            The segment, if the Book has several.

        Returns
        -------
        statsmodels.genmod.generalized_linear_model.GLMResults

        Raises
        ------
        InputError
            If there is no such layer or segment, or the layer is no plain GLM, as under shrinkage or another learner.

        Examples
        --------
        >>> import claimlayer
        >>> book = claimlayer.read_book(claimlayer.simulate(claims=500).study())
        >>> claimlayer.LayeredModel("credit").fit(book).to_statsmodels("M24").params.index.to_list()
        ['Intercept', 'credit[T.good]']
        """
        from claimlayer.methods.layers.statsmodels_layer import as_statsmodels  # statsmodels is slow to import

        if self._method.removesuffix(METHODS[self._method].table_suffix) != LAYERED:
            raise InputError(f"{self._method} has no layers. Fit a LayeredModel.")
        by_name = {work.segment.name: work for work in self._segments}
        if segment is None and len(by_name) > 1:
            raise InputError(f"Each segment has its own layers. Give segment= one of: {listing(list(by_name))}.")
        name = next(iter(by_name)) if segment is None else str(segment)
        if name not in by_name:
            raise InputError(f"There is no segment {name!r}. {nearest(name, by_name)}")
        fit = cast("ClaimFit[Layered]", by_name[name].fit(self._method))
        return as_statsmodels(fit.whole, str(layer))

    def ranges(self, methods: Sequence[str], *, jobs: int | None = None, **settings: Any) -> pl.DataFrame:
        """Draw ranges for the Book, under this model's settings.

        "predictive" and "case" follow this model. The others keep their own estimates, as "odp" and "mack" do the
        chain ladder's. That, and any doubt about a range, is given as a Python warning.

        Parameters
        ----------
        methods : list of str
            Range methods, such as "predictive", "odp" or "mack".
        jobs : int, optional
            How many cores to use; by default all. It changes no figure.
        **settings
            Any other key of a study's [ranges], such as ``replicates`` or ``seed``.

        Returns
        -------
        polars.DataFrame
            The table ranges.csv: the mean, the standard deviation and percentiles, by origin and in total.

        Raises
        ------
        InputError
            If any of the methods cannot be drawn for some segment.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.LayeredModel().fit(book)
        >>> fitted.ranges(["case"], replicates=100, seed=1)["origin"].to_list()
        ['2022', '2023', 'total']
        """
        check_jobs(jobs)
        study = with_methods(
            self._study.replace(ranges={"methods": methods} | settings, large_losses=None, reinsurance=())
        )
        check_against(study, self._book)
        with on_one_thread(with_claims=self._book.n_claims > 0):
            findings = ranges_alone(study, self._book, Runner(jobs))
        if findings.has("refusals"):
            refusals = findings.table("refusals").select("method", "cause").unique(maintain_order=True).rows()
            raise InputError(*(f"{method}: {cause}" for method, cause in refusals))

        already_given = {*self._book.warnings, *unused_by_estimator(self._study, self._book)}
        doubts = [warning for warning in findings.warnings(self._book) if warning not in already_given]
        catalogue = range_methods(study)
        for name in study.ranges.methods or ():
            if catalogue[name].estimate != self._method:
                doubts.append(f"{name} is a range around its own estimate, and not around that of {self._method}.")
        for doubt in doubts:
            warnings.warn(doubt, stacklevel=2)
        return readable(findings.table("ranges") if findings.has("ranges") else output_tables.with_empty({})["ranges"])

    def predict(self, claims: Any, **columns: str) -> pl.DataFrame:
        """Score claims that were not in the Book.

        Parameters
        ----------
        claims : data frame or dict of columns
            One row for each claim, with its covariates, its age in months and its paid losses to date.
        **columns
            The names of those columns, where they are not the usual ones. See `SavedModel.predict`.

        Returns
        -------
        polars.DataFrame
            The claims, with the further columns reserve, ultimate and pooled.

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.ChainLadder().fit(book)
        >>> fitted.predict({"months": [12], "paid": [10]}, age="months")["reserve"].to_list()
        [5.0]
        """
        return SavedModel(saved_form(self._segments, self._method)).predict(claims, **columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model as JSON, for `load_model`. The file holds no claims.

        Parameters
        ----------
        path : str or path
            The file to write. One that exists is replaced.

        Examples
        --------
        >>> import tempfile
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> fitted = claimlayer.ChainLadder().fit(book)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fitted.save(f"{folder}/model.json")
        ...     claimlayer.load_model(f"{folder}/model.json")
        <SavedModel chain_ladder, fitted at 2023-12-31>
        """
        SavedModel(saved_form(self._segments, self._method)).save(path)

    def _shown(self) -> dict[str, pl.DataFrame]:
        """The tables that stand for the fit when it is displayed, by their captions."""
        estimates = self.estimates.select("segment", "origin", "latest", "reserve", "ultimate")
        if len(self._book.segments) > 1:
            estimates = estimates.filter(origin=output_tables.TOTAL)
        tables = {"": readable(estimates)}
        if len(self.coefficients):
            tables["Coefficients"] = self.coefficients
        elif "model.factors" in METHODS[self._method].honours:
            next_age = pl.col("age").shift(-1).over("segment").cast(pl.String).fill_null(ULTIMATE)
            links = self.factors.with_columns(ages=pl.format("{}-{}", "age", next_age))
            across = links.sort("age", maintain_order=True).pivot("ages", index="segment", values="link")
            tables["The chain ladder's links"] = readable(across, _COEFFICIENT_DECIMALS)
        return tables

    def _title(self) -> str:
        return f"FittedModel {self._method}: reserve {self.reserve:,.0f} at {self._book.valuation_date}"

    def _repr_html_(self) -> str:
        return as_html(self._title(), self._shown(), self.warnings)

    def __repr__(self) -> str:
        return as_plain_text(self._title(), self._shown(), self.warnings)
