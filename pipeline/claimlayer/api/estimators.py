"""The models as estimators with `fit`, for use from Python."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Literal, Self

from pydantic import ValidationError

from claimlayer.api.books import Book, data_of
from claimlayer.api.fitted import FittedModel
from claimlayer.errors import InputError, listing, nearest
from claimlayer.methods.registry import METHODS, SELECTED
from claimlayer.review.matching import with_methods
from claimlayer.review.unused import changed_keys
from claimlayer.study.model_section import ModelSection
from claimlayer.study.section import as_input_error
from claimlayer.study.study import Study

_OF_LEARNER = "learner__"  # how scikit-learn names the parameters of one estimator inside another


def _check(method: object, settings: dict[str, Any]) -> None:
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(f"There is no method {method!r}. {nearest(str(method), METHODS)}")
    try:
        ModelSection(**settings)
    except ValidationError as error:
        raise as_input_error(error) from None


class Estimator:
    """A registered method with its settings, which are those of a study's [model] and are checked at once."""

    def __init__(self, method: str, settings: dict[str, Any]) -> None:
        _check(method, settings)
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
        >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
        >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
        >>> claimlayer.ChainLadder().fit(book).reserve
        60.0
        """
        data = data_of(book)
        settings = {key: getattr(data.study, key) for key in data.study.model_fields_set}
        if self._method == SELECTED:  # its members are the methods of the Book's study, under that study's settings
            if not data.study.selection:
                raise InputError(f"{SELECTED} needs a Book whose study has a [selection].")
            study = data.study.replace(model=self._settings)
        else:
            settings.pop("selection", None)
            study = Study(**settings | {"model": self._settings | {"methods": [self._method]}})
        return FittedModel(data, with_methods(study), list(self._unused(data.study)))

    def _unused(self, of_book: Study) -> Iterator[str]:
        """Warnings about the settings, the Book's or the estimator's own, that a fit passes over."""
        for section in ("large_losses", "reinsurance"):
            if getattr(of_book, section):
                yield f"[{section}] was not used: an estimator gives the gross reserve. Use `run` for its parts."
        for number, entry in enumerate(of_book.judgement, start=1):
            is_for_this_fit = entry.basis in (None, METHODS[self._method].basis or of_book.basis)
            if is_for_this_fit and (overruled := [key for key in entry.changes if key in self._settings]):
                where = f" in segment {entry.segment}" if entry.segment else ""
                yield (
                    f"The estimator's {listing(overruled)} was not used where the Book's judgement {number} gives its "
                    f"own{where}. To try another, read the Book with judgement=[]."
                )
        if self._method == SELECTED:
            return
        if of_book.selection:
            yield f"[selection] was not used: this estimator fits {self._method} alone."
        if self._settings.get("methods") not in (None, self._method, [self._method], (self._method,)):
            yield f"model.methods was not used: this estimator fits {self._method} alone."
        taken = [key for key in changed_keys(of_book.model) if f"model.{key}" in METHODS[self._method].honours]
        if replaced := [key for key in taken if key not in self._settings]:
            yield (
                f"The Book's [model] was not used ({listing(replaced)}): an estimator has only its own settings. Give "
                "it those too."
            )

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Give the arguments that would make this estimator again, as scikit-learn's `clone` asks for them.

        Parameters
        ----------
        deep : bool, default True
            Whether to add those of a scikit-learn ``learner``, under names such as ``learner__max_depth``.

        Returns
        -------
        dict
            The settings that were given. The others are at their defaults.

        Examples
        --------
        >>> import claimlayer
        >>> claimlayer.ChainLadder(tail=1.05).get_params()
        {'tail': 1.05}
        """
        params = self._arguments()
        if deep and hasattr(params.get("learner"), "get_params"):
            params |= {_OF_LEARNER + name: value for name, value in params["learner"].get_params().items()}
        return params

    def set_params(self, **params: Any) -> Self:
        """Change some settings. Models that were fitted before are left as they are.

        Parameters
        ----------
        **params
            Any keys of a study's [model], and any of a scikit-learn learner's, as in ``learner__max_depth``.

        Returns
        -------
        The estimator itself

        Raises
        ------
        InputError
            If a setting does not exist, or its value is not allowed. The estimator is then unchanged.

        Examples
        --------
        >>> import claimlayer
        >>> claimlayer.ChainLadder(tail=1.05).set_params(latest_origins=5)
        ChainLadder(tail=1.05, latest_origins=5)
        """
        of_learner = {
            key.removeprefix(_OF_LEARNER): params.pop(key) for key in list(params) if key.startswith(_OF_LEARNER)
        }
        params = self._arguments() | params
        if of_learner:
            params["learner"] = _learner_with(params.get("learner"), of_learner)
        changed = type(self)(**params)
        self._method, self._settings = changed._method, changed._settings
        return self

    def _arguments(self) -> dict[str, Any]:
        """What the constructor takes."""
        return dict(self._settings)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{key}={value!r}" for key, value in self._arguments().items())
        return f"{type(self).__name__}({arguments})"


def _learner_with(learner: Any, params: dict[str, Any]) -> Any:
    """A copy of a scikit-learn regressor, with some of its parameters changed."""
    from sklearn.base import clone  # which is slow to import

    try:
        return clone(learner).set_params(**params)
    except (TypeError, ValueError) as error:
        raise InputError(f"learner: {error}") from None


class Model(Estimator):
    """Any of the methods that a study can name, such as "cape_cod", "munich" or "chain_ladder_incurred".

    Parameters
    ----------
    method : str
        The method's name, as in a study's ``model.methods``. "selected" is the [selection] of the Book's study, whose
        [model] it keeps.
    **settings
        Any other key of a study's [model], as in docs/study-file.md. The fit's warnings name those that the method does
        not use.

    Raises
    ------
    InputError
        If the method or an option does not exist, or a value is not allowed.

    Examples
    --------
    >>> import claimlayer
    >>> import polars as pl
    >>> grid = pl.DataFrame({"year": [2022, 2023], "premium": [200, 300], "12": [100, 120], "24": [150, None]})
    >>> book = claimlayer.read_book(grid, layout="triangle", cumulative=True, premium="premium")
    >>> round(claimlayer.Model("bornhuetter_ferguson", loss_ratio=0.7).fit(book).reserve)  # 300 x 0.7 x (1 - 1 / 1.5)
    70
    """

    def __init__(self, method: str, **settings: Any) -> None:
        super().__init__(method, settings)

    def _arguments(self) -> dict[str, Any]:
        return {"method": self._method} | self._settings


class EnsembleModel(Estimator):
    """The recommended method: a blend of several, on a history that is restated for any change in the business.

    docs/ensemble.md says how the weights are found.

    Parameters
    ----------
    formula : str, default ""
        The covariates, such as ``"line + region"``.
    **settings
        Any other key of a study's [model], as in docs/study-file.md, such as ``ensemble`` or ``tail``.

    Raises
    ------
    InputError
        If an option does not exist, or its value is not allowed.

    Examples
    --------
    >>> import claimlayer
    >>> book = claimlayer.read_book(claimlayer.simulate("claim-lives", claims=500, origins=5).study())
    >>> claimlayer.EnsembleModel().fit(book).estimates["method"][0]
    'ensemble'
    """

    def __init__(self, formula: str = "", **settings: Any) -> None:
        super().__init__("ensemble", {"formula": formula} | settings)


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
    >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
    >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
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
    >>> keys = dict(layout="wide", accident_date="year", paid=["at_12", "at_24"], cumulative=True)
    >>> book = claimlayer.read_book(paid, **keys, valuation_date=2023)
    >>> claimlayer.ChainLadder(factors={24: 2.0}).fit(book).reserve
    120.0
    """

    def __init__(self, **settings: Any) -> None:
        super().__init__("chain_ladder", settings)
