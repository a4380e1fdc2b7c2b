"""What the studies share: the command line, seeded draws in parallel, and Markdown tables."""

import argparse
import inspect
import pickle
import re
import tempfile
import warnings
import zlib
from pathlib import Path

import joblib
import numpy as np
from lifelines.exceptions import StatisticalWarning
from tqdm import tqdm

from weightedkm.exceptions import InsufficientDataError

DOCS = Path(__file__).parent.parent / "docs"
DRAWS = DOCS.parent / ".draws"
_SEED = 170102424
_BATCH = 100


def arguments(description, **flags):
    parser = argparse.ArgumentParser(description=description)
    for name, text in flags.items():
        parser.add_argument("--" + name.replace("_", "-"), action="store_true", help=text)
    mode = parser.add_mutually_exclusive_group()
    mode.add_argument("--quick", action="store_true", help="a small run, to show that it works")
    mode.add_argument("--write", action="store_true", help="put the results into docs/")
    parser.add_argument("--jobs", type=int, default=-1, help="processes for simulations")
    return parser.parse_args()


def generator(name, draw=0):
    """Return the random stream of one draw of one named design."""
    return np.random.default_rng([_SEED, zlib.crc32(name.encode()), draw])


def _batch(folder, function, name, draws, extra):
    """Run some draws, or read them back if an earlier run finished them."""
    # The checksum keeps apart names that differ only in punctuation, such as a sign.
    label = f"{name} {zlib.crc32(name.encode()):08x} {draws.start} {draws.stop}"
    path = folder / (re.sub(r"\W+", "-", label) + ".pickle")
    if path.exists():
        return pickle.loads(path.read_bytes())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StatisticalWarning)
        outcomes = [function(generator(name, draw), *extra) for draw in draws]
    # Quick runs are shorter than a batch, and must always exercise the code.
    if len(draws) == _BATCH:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".part").write_bytes(pickle.dumps(outcomes))
        path.with_suffix(".part").replace(path)
    return outcomes


def repeat(function, name, n_draws, jobs, *extra):
    """Return ``function(rng, *extra)`` for each draw. The results do not depend on `jobs`.

    Finished batches are kept in ``.draws/STUDY/FUNCTION``, so an interrupted study resumes. Delete
    that folder after a change that affects it.
    """
    # Found here, since a worker does not know which script a function came from.
    folder = DRAWS / Path(inspect.getfile(function)).stem / function.__name__
    batches = [range(k, min(k + _BATCH, n_draws)) for k in range(0, n_draws, _BATCH)]
    results = joblib.Parallel(jobs if len(batches) > 1 else 1, return_as="generator")(
        joblib.delayed(_batch)(folder, function, name, draws, extra) for draws in batches
    )
    bar = tqdm(results, desc=name, total=len(batches), delay=2, leave=False, disable=None)
    return [outcome for batch in bar for outcome in batch]


def unless_refused(check):
    """Return the outcome as 0 or 1, or NaN if the library declined these data."""
    try:
        return float(check())
    except InsufficientDataError:
        return np.nan


def rate_cell(outcomes, usual=None):
    """Write a rate in percent: bold outside the `usual` range, marked if over 1% were refused."""
    answered = outcomes[~np.isnan(outcomes)]
    if answered.size == 0:
        return "refused"
    rate = 100 * answered.mean()
    is_usual = usual is None or usual[0] <= round(rate, 1) <= usual[1]
    text = f"{rate:.1f}" if is_usual else f"**{rate:.1f}**"
    return text + " †" * (answered.size < 0.99 * outcomes.size)


def markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def excerpt(table, *, without=(), keeps=lambda row: True):
    """Return a Markdown table `without` some columns, and with the rows that it `keeps`."""
    header, _, *rows = (line[2:-2].split(" | ") for line in table.splitlines())
    dropped = {header.index(name) for name in without}
    lines = [header, *(x for x in rows if keeps(dict(zip(header, x, strict=True))))]
    header, *rows = ([x for k, x in enumerate(line) if k not in dropped] for line in lines)
    return markdown(header, rows)


def display(name, text):
    """Print a result. Where the manual only quotes it in a sentence, update that by hand."""
    print(f"\n## {name}\n\n{text}", flush=True)


def publish(options, page, name, text, *, shortened=None):
    """Print a result and, with --write, put it between its markers in a page of the manual.

    If a `shortened` version is given, the manual gets that instead.
    """
    display(name, text)
    if options.write:
        path, text = DOCS / page, shortened or text
        pattern = re.compile(rf"(<!-- {name} -->\n).*?(<!-- end -->)", re.DOTALL)
        content, found = pattern.subn(lambda m: f"{m[1]}{text}\n{m[2]}", path.read_text("utf-8"))
        if found != 1:
            raise ValueError(f"{path} needs one <!-- {name} --> marker")
        path.write_text(content, "utf-8")


def save_figure(options, figure, name):
    folder = DOCS / "figures" if options.write else Path(tempfile.mkdtemp())
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"Saved {folder / name}.png", flush=True)
