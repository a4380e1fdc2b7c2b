"""From a fit to a manuscript: one table, its methods and its results."""

from __future__ import annotations

import os
import re
import shutil
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from weightedkm._estimators.base import Estimator
from weightedkm._input.scalars import read_time
from weightedkm._report import office, rendering
from weightedkm._report.findings import SHARES, Number
from weightedkm._report.fit_reports import comparison_analysis, curve_analysis
from weightedkm._report.table_layout import Analysis, attributed, combined
from weightedkm._report.table_reports import table_analysis
from weightedkm._results.curve_tables import CurveTables
from weightedkm._types import Times

__all__ = ["Report", "report"]

_COLUMNS = (
    *("analysis", "quantity", "time", "group", "reference", "estimate", "standard_error"),
    *("lower", "upper", "p_value", "adjusted_p_value", "unit"),
)
_COUNTS = ("subjects", "events", "competing_events")
# Line breaks, and what XML cannot hold.
_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff\ufffe\uffff]")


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
        title, *notes = map(_plain, [self.title, *self.footnotes])
        return rendering.Document(title, [], [self._cells], notes, spanners=self._spanners)

    def __repr__(self) -> str:
        return self._content.to_text()

    def _repr_html_(self) -> str:
        return self._content.to_html()


def report(results: Any, times: Times | None = None) -> Report:
    """Make a journal's table of a fit, with a paragraph of methods and one of results.

    A contrast is always the group minus, or over, the reference, on the quantity that its row
    names. So with competing risks, a group that loses more time has a positive difference.
    Cautions become footnotes, and are not raised as warnings.

    Parameters
    ----------
    results : fitter, test, DataFrame or mapping
        A fitted fitter or test; a table from `compare_subgroups`, `screen` or `compare_tests`, or
        some of its rows; or several of these by name, which are set side by side.
    times : float or array-like, optional
        When to give survival or, with competing risks, the cumulative incidence. A fitter's
        restricted mean runs up to its `tau`, or else to the last of these, or else to the default
        horizon. A test's runs up to its `tau_`.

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
    """
    named = results if isinstance(results, Mapping) else {"": results}
    analyses = {str(name): _analysis(x, times) for name, x in named.items()}
    if not 0 < len(analyses) == len(named):
        raise ValueError("Give at least one result, and give each a name of its own.")
    table = combined(analyses)
    return Report(
        _plain(table.title),
        [*map(_plain, table.notes)],
        _plain(" ".join(attributed({name: x.methods for name, x in analyses.items()}))),
        _plain(" ".join(f"{k}: " * bool(k) + " ".join(x.results) for k, x in analyses.items())),
        [[*map(_plain, row)] for row in table.tables[0]],
        [*map(_plain, table.spanners)],
        [_record(name, x, own.time_unit) for name, own in analyses.items() for x in own.numbers],
    )


def _analysis(result: Any, times: Times | None) -> Analysis:
    if isinstance(result, pd.DataFrame):
        if times is not None:
            raise ValueError(
                "times is for a fitter or a test. A table has no curves to read, so drop it."
            )
        return table_analysis(result)
    if not isinstance(result, Estimator):
        raise TypeError(
            "report takes a fitted fitter or test of weightedkm, a table from compare_subgroups, "
            f"screen or compare_tests, or a dict of these by name. It got {type(result).__name__}."
        )
    fit, points = (
        result._fitted,
        None if times is None else np.unique(result._times(times)).tolist(),
    )
    if not isinstance(fit, CurveTables):
        return comparison_analysis(fit, points)
    if (tau := getattr(result, "tau", None)) is not None:
        tau = read_time("tau", tau, fit.fit.sample.unit)
    return curve_analysis(fit.fit, points, tau)


def _plain(text: str) -> str:
    return _CONTROL.sub(" ", str(text))


def _record(analysis: str, x: Number, time_unit: str | None) -> tuple[Any, ...]:
    """Return a row of `estimates`, in Python's own types."""
    unit = "proportion" if x.quantity in SHARES else "count" if x.quantity in _COUNTS else time_unit
    unit = "ratio" if x.is_ratio else unit if x.is_known and x.quantity != "statistic" else None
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
