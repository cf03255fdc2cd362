"""The models as estimators with `fit`, for use from Python."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

from pydantic import ValidationError

from claimlayer.api.fitted import FittedModel
from claimlayer.book.book import Book, data_of
from claimlayer.review.matching import with_methods
from claimlayer.study.model_section import ModelSection
from claimlayer.study.section import as_input_error
from claimlayer.study.study import Study


class Estimator:
    """A registered method with its settings, which are those of a study's [model] and are checked at once."""

    def __init__(self, method: str, settings: dict[str, Any]) -> None:
        try:
            ModelSection(**settings)
        except ValidationError as error:
            raise as_input_error(error) from None
        self._method = method
        self._settings = settings

    def fit(self, book: Book) -> FittedModel:
        """Fit the model to every segment of a Book.

        Parameters
        ----------
        book : Book
            From `read_book`. Its study must name the covariates that the formula uses, so that they are read. The
            estimator's settings take the place of that study's [model].

        Returns
        -------
        FittedModel

        Examples
        --------
        >>> import claimlayer
        >>> import polars as pl
        >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
        >>> losses = dict(source=paid, layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(claimlayer.Study(losses=losses, valuation_date=2023))
        >>> claimlayer.ChainLadder().fit(book)
        <FittedModel chain_ladder: reserve 60 at 2023-12-31>
        """
        data = data_of(book)
        settings = {key: getattr(data.study, key) for key in data.study.model_fields_set}
        settings["model"] = self._settings | {"methods": [self._method]}
        unused = []
        if settings.pop("selection", None):
            unused.append(f"[selection] was not used: this estimator fits {self._method} alone.")
        if self._settings.get("methods") not in (None, self._method, [self._method], (self._method,)):
            unused.append(f"model.methods was not used: this estimator fits {self._method} alone.")
        return FittedModel(data, with_methods(Study(**settings)), unused)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._settings.items())})"


class LayeredModel(Estimator):
    """Guszcza and Lommele's model: one Poisson GLM for each age, with a claim's losses before it as the offset.

    With no covariates and ``ibnr="proportional"`` it is the chain ladder. docs/methods.md has the equations.

    Parameters
    ----------
    formula : str, default ""
        The covariates, such as ``"line + bs(age, df=4)"``. Each layer has an intercept too.
    ibnr : {"indicator", "proportional"}, default "indicator"
        How losses emerge from zero. "indicator" gives claims with nothing to date an amount apart from the link, and
        projects unreported claims from policies or by report lag. "proportional" loads both onto known losses.
    interactions : bool or list of str, default False
        The covariates whose effect on what emerges from zero may differ from that on the link. True means all.
    layer_formulas : dict, optional
        Another formula for one layer, or from one on: ``{"M60+": ""}``.
    inflation : float or "fitted", default 0
        The yearly growth, by origin, in what emerges from zero.
    shrinkage : bool or dict, default False
        Draw each coefficient toward zero, and toward its values in the neighbouring layers.
    learner : "glm", "boosting" or a scikit-learn regressor, default "glm"
        What takes the GLM's place.
    tail : float or "fitted", default 1
        The factor from the last age to the ultimate.
    latest_origins : int, optional
        Fit each layer on only so many of the latest origins.
    exclude : list of dict, optional
        Steps to leave out of the fit: ``[{"origin": 2021, "age": 24}]``.
    **settings
        The options from ``layer_formulas`` on, and any other key of a study's [model], as in docs/study-file.md.

    Raises
    ------
    InputError
        If an option does not exist, or its value is not allowed.

    Examples
    --------
    >>> import claimlayer
    >>> import polars as pl
    >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
    >>> losses = dict(source=paid, layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
    >>> book = claimlayer.read_book(claimlayer.Study(losses=losses, valuation_date=2023))
    >>> round(claimlayer.LayeredModel(tail=1.1).fit(book).reserve)  # 150 x 0.1 + 120 x (1.5 x 1.1 - 1)
    93
    """

    def __init__(
        self,
        formula: str = "",
        *,
        ibnr: Literal["indicator", "proportional"] = "indicator",
        interactions: bool | Sequence[str] = False,
        **settings: Any,
    ) -> None:
        super().__init__("layered", {"formula": formula, "ibnr": ibnr, "interactions": interactions} | settings)


class DirectModel(Estimator):
    """A regression of what a claim has still to pay on its paid losses, its status and its case reserve.

    It suits books whose case reserves say more than their payments do. docs/methods.md has the equations.

    Parameters
    ----------
    formula : str, default ""
        The covariates, such as ``"line + region"``.
    **settings
        Any other key of a study's [model], as in docs/study-file.md. It obeys ``direct``, which chooses the
        features, and ``inflation``, ``tail``, ``latest_origins`` and ``exclude``. It cannot fit the rate of
        inflation; see ``direct.trend``.

    Raises
    ------
    InputError
        If an option does not exist, or its value is not allowed.

    Examples
    --------
    >>> import claimlayer
    >>> claimlayer.DirectModel("line", tail=1.05)
    DirectModel(formula='line', tail=1.05)
    """

    def __init__(self, formula: str = "", **settings: Any) -> None:
        super().__init__("direct", {"formula": formula} | settings)


class JointModel(Estimator):
    """Payments and case reserves projected together, one age at a time. Without case reserves it uses the status.

    It suits books whose case reserving is steady. docs/ensemble-specification.md has the equations.

    Parameters
    ----------
    formula : str, default ""
        The covariates, such as ``"line + region"``.
    **settings
        Any other key of a study's [model], as in docs/study-file.md. It obeys ``joint``, ``tail``,
        ``latest_origins`` and ``exclude``.

    Raises
    ------
    InputError
        If an option does not exist, or its value is not allowed.

    Examples
    --------
    >>> import claimlayer
    >>> book = claimlayer.read_book(claimlayer.simulate("claim-lives", claims=500).study())
    >>> claims = {"development_age": [24], "paid": [0], "case_reserve": [1000], "is_open": [True], "kind": ["injury"]}
    >>> claimlayer.JointModel("kind").fit(book).predict(claims)["reserve"][0] > 1000  # these reserves prove too low
    True
    """

    def __init__(self, formula: str = "", **settings: Any) -> None:
        super().__init__("joint", {"formula": formula} | settings)


class ChainLadder(Estimator):
    """The volume-weighted chain ladder, on the triangles that a Book's claims add up to.

    Parameters
    ----------
    factors : dict, optional
        Selected links, by the age at which they end: ``{24: 1.5}``.
    tail : float or "fitted", default 1
        The factor from the last age to the ultimate.
    latest_origins : int, optional
        Average each link over only so many of the latest origins.
    exclude : list of dict, optional
        Link ratios to leave out: ``[{"origin": 2021, "age": 24}]``.
    per_exposure : bool, default False
        Divide each origin's losses by its premium first.
    **settings
        Those above, and any other key of a study's [model], as in docs/study-file.md.

    Raises
    ------
    InputError
        If an option does not exist, or its value is not allowed.

    Examples
    --------
    >>> import claimlayer
    >>> import polars as pl
    >>> paid = pl.DataFrame({"year": [2022, 2023], "at_12": [100, 120], "at_24": [150, None]})  # two claims
    >>> losses = dict(source=paid, layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
    >>> book = claimlayer.read_book(claimlayer.Study(losses=losses, valuation_date=2023))
    >>> claimlayer.ChainLadder(factors={24: 2.0}).fit(book).reserve
    120.0
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__("chain_ladder", settings)
