"""From a fit to a manuscript: one table, its methods and its results."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._estimators.base import Estimator
from weightedkm._input.scalars import check_choice, read_time
from weightedkm._report import office, rendering
from weightedkm._report.findings import SHARES, Number
from weightedkm._report.fit_reports import comparison_analysis, curve_analysis
from weightedkm._report.optional_rows import CHOICES, Included
from weightedkm._report.table_layout import Analysis, combined, paragraph
from weightedkm._report.table_reports import table_analysis
from weightedkm._results.curve_tables import CurveTables
from weightedkm._types import Times
from weightedkm.simulation import Power, SampleSize
from weightedkm.simulation._protocol import plan_analysis
from weightedkm.storage import stored_result

__all__ = ["Report", "report"]

_COLUMNS = (
    *("analysis", "quantity", "time", "group", "reference", "estimate", "standard_error"),
    *("lower", "upper", "p_value", "adjusted_p_value", "unit"),
)
# The unit of each quantity that is neither a ratio nor a time.
_UNITS = {
    **dict.fromkeys(
        ("subjects", "events", "competing_events", "at_risk", "effective_size"), "count"
    ),
    **dict.fromkeys((*SHARES, "power"), "proportion"),
    **dict.fromkeys(("statistic", "log_rank"), None),
}
# Line breaks, and what XML cannot hold.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


@stored_result
@dataclass(repr=False)
class Report:
    """A journal's table, with the paragraphs and the numbers that go with it. `report` makes it.

    It displays in a notebook, and prints as text. It holds no data and no fit.

    Attributes
    ----------
    title : str
        The table's title. You may change it before saving.
    footnotes : list of str
        The adjustment, the tests, and each caution that bears on a number shown. You may edit them.
    methods, results : str
        Two paragraphs of plain text.

    Examples
    --------
    >>> from weightedkm import WeightedKaplanMeierFitter
    >>> table = report(WeightedKaplanMeierFitter().fit(range(1, 101)), times=[50])
    >>> table.title = "Table 2. Overall survival"
    >>> table.results
    'Among 100 subjects, the restricted mean ... Survival at time 50 was 50.0% (95% CI ...).'
    """

    # Pickles hold these by name, as plain values. None may change or go.
    title: str
    footnotes: list[str]
    methods: str
    results: str
    _cells: list[list[str]]
    _spanners: list[str]
    _estimates: list[tuple[Any, ...]]

    @property
    def estimates(self) -> pd.DataFrame:
        """A row for each number in the table, unrounded.

        The columns are ``analysis``, ``quantity``, ``time``, ``group``, ``reference``,
        ``estimate``, ``standard_error``, ``lower``, ``upper``, ``p_value``, ``adjusted_p_value``
        and ``unit``. A contrast is ``group`` minus, or over, ``reference``.
        """
        return pd.DataFrame(self._estimates, columns=_COLUMNS)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, with its title and footnotes, to a file.

        Parameters
        ----------
        path : str or path
            It ends in .docx, .xlsx, .csv, .html, .tex or .md. Word and Excel need the extra
            ``office``. A workbook also has a sheet of `estimates`. An existing file is replaced
            only once the new one is whole.

        Examples
        --------
        >>> import tempfile
        >>> from weightedkm import WeightedKaplanMeierFitter
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     report(WeightedKaplanMeierFitter().fit(range(1, 101))).save(f"{folder}/table.html")
        """
        content, path = self._content, Path(path).expanduser()
        writers: dict[str, Callable[[], bytes]] = {
            ".docx": lambda: office.to_word(content),
            ".xlsx": lambda: office.to_excel(content, [_COLUMNS, *self._estimates]),
            # The mark at its start tells Excel the encoding.
            ".csv": lambda: content.to_csv().encode("utf-8-sig"),
            ".html": lambda: f"<!DOCTYPE html>\n{content.to_html()}\n".encode(),
            ".tex": lambda: f"{content.to_latex()}\n".encode(),
            ".md": lambda: f"{content.to_markdown()}\n".encode(),
        }
        if (suffix := path.suffix.lower()) not in writers:
            raise ValueError(
                f"The name {path.name!r} does not say which format to write. End it in one of "
                f"{', '.join(writers)}."
            )
        try:
            _replace(path.resolve(), writers[suffix]())
        except ImportError as error:
            raise ImportError(
                f"Saving as {suffix} needs weightedkm's extra 'office'. Install its packages with "
                "pip install python-docx openpyxl, or save as .html, which Word and Excel open."
            ) from error

    @property
    def _content(self) -> rendering.Document:
        given: Any = self.footnotes
        title, *notes = map(
            _plain, [self.title, *([given] if isinstance(given, str) else given or ())]
        )
        return rendering.Document(title, [], [self._cells], notes, spanners=self._spanners)

    def __repr__(self) -> str:
        return self._content.to_text()

    def _repr_html_(self) -> str:
        return self._content.to_html()


def report(
    results: Any, times: Times | None = None, include: str | Iterable[str] | None = None
) -> Report:
    """Make a journal's table of a fit, with a paragraph of methods and one of results.

    A contrast is always the group minus, or over, the reference, on the quantity that its row
    names. So with competing risks, a group that loses more time has a positive difference.
    Cautions become footnotes, and are not raised as warnings.

    Parameters
    ----------
    results : fitter, test, DataFrame, Power, SampleSize or mapping
        A fitted fitter or test; a table from `compare_subgroups`, `screen` or `compare_tests`, an
        adjusted test's `balance_`, or some rows of these; a planned power or sample size, whose
        `methods` are a protocol's paragraph; or several by name, which are set side by side.
    times : float or array-like, optional
        When to give survival or, with competing risks, the cumulative incidence. A fitter's
        restricted mean runs up to its `tau`, or else to the last of these, or else to the default
        horizon. A test's runs up to its `tau_`. A report may have up to 10,000 rows.
    include : str or list of str, optional
        Further rows for a fitter or a test: "at_risk", at `times` or else at the horizon;
        "quartiles"; "rates", the events by person-time; "hazard_ratio", as in
        `ThetaTwoSampleTest.hazard_ratios`; and "log_rank". A row that would mislead, such as a
        hazard ratio of net survival, is refused. Of several analyses, each gets those that suit it.

    Returns
    -------
    Report

    Examples
    --------
    >>> from lifelines.datasets import load_rossi
    >>> from weightedkm import ThetaTwoSampleTest
    >>> test = ThetaTwoSampleTest(tau=52, reference=0)
    >>> test = test.fit("week", "arrest", groups="fin", data=load_rossi(), time_unit="weeks")
    >>> table = report(test, times=[26, 52])
    >>> table.estimates.query("quantity == 'survival_difference'")[["time", "estimate"]].round(3)
        time  estimate
    15  26.0     0.046
    18  52.0     0.083
    >>> table = report(test, include=["rates", "hazard_ratio"])
    >>> table.estimates.query("quantity == 'hazard_ratio'")["estimate"].round(2).tolist()
    [0.69]
    """
    named = results if isinstance(results, Mapping) else {"": results}
    several = isinstance(include, Iterable) and not isinstance(include, str)
    asked: Any = include if several else [include] * (include is not None)
    included = Included([*asked])
    for name in included.asked:
        check_choice("include", name, CHOICES)
    analyses = {str(name): _analysis(x, times, included) for name, x in named.items()}
    if not 0 < len(analyses) == len(named):
        raise ValueError("Give at least one result, and give each a name of its own.")
    included.require_all()
    table = combined(analyses)
    return Report(
        _plain(table.title),
        [*map(_plain, table.notes)],
        _plain(paragraph({name: x.methods for name, x in analyses.items()})),
        _plain(
            " ".join(
                f"{k}: " * bool(k) + " ".join(filter(None, x.results)) for k, x in analyses.items()
            )
        ),
        [[*map(_plain, row)] for row in table.tables[0]],
        [*map(_plain, table.spanners)],
        [_record(name, x, own.time_unit) for name, own in analyses.items() for x in own.numbers],
    )


def _analysis(result: Any, times: Times | None, included: Included) -> Analysis:
    if isinstance(result, pd.DataFrame | Power | SampleSize) and times is not None:
        raise ValueError(
            "times is for a fitter or a test. A table or a plan has no curves to read, so drop it."
        )
    if isinstance(result, pd.DataFrame):
        return table_analysis(result)
    if isinstance(result, Power):
        return plan_analysis(result)
    if isinstance(result, SampleSize):
        return plan_analysis(result.power, result.standard_error, result._search)
    if not isinstance(result, Estimator):
        raise TypeError(
            "report takes a fitted fitter or test of weightedkm, a table from compare_subgroups, "
            "screen or compare_tests, balance_, a Power or a SampleSize, or a dict of these by "
            f"name. It got {type(result).__name__}."
        )
    fit, points = (
        result._fitted,
        None if times is None else np.unique(result._times(times)).tolist(),
    )
    if not isinstance(fit, CurveTables):
        return comparison_analysis(fit, points, included)
    if (tau := getattr(result, "tau", None)) is not None:
        tau = read_time("tau", tau, fit.fit.sample.unit)
    return curve_analysis(fit.fit, points, tau, included)


def _plain(text: str) -> str:
    return _CONTROL.sub(" ", str(text))


def _record(analysis: str, x: Number, time_unit: str | None) -> tuple[Any, ...]:
    """Return a row of `estimates`, in Python's own types."""
    if x.quantity == "rate" and time_unit:
        time_unit = f"per {time_unit.removesuffix('s')}"
    unit = "ratio" if x.is_ratio else _UNITS.get(x.quantity, time_unit) if x.is_known else None
    analysis = ": ".join(filter(None, (analysis, x.part)))
    values = (analysis or None, *(getattr(x, name) for name in _COLUMNS[1:-1]), unit)
    return tuple(y if y is None else _plain(y) if isinstance(y, str) else float(y) for y in values)


def _replace(path: Path, content: bytes) -> None:
    """Write a file whole or not at all."""
    draft = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        draft.write_bytes(content)
        if path.exists():
            # A rename would pass over a file's being read-only.
            path.open("ab").close()
            shutil.copymode(path, draft)
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        draft.unlink(missing_ok=True)
