"""Time beside an earlier release, in two processes that take turns. It needs the git history."""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
from lifelines.datasets import load_lung

import weightedkm as wk
from benchmarks.harness import arguments, display, generator, markdown
from benchmarks.registry import registry

RELEASE, COMMIT = "0.4.0", "3a418da"
ROOT = Path(__file__).parent.parent
COLUMNS = {"groups": "condition", "cohorts": "cohort"}


def test(n_rows, **kind):
    data = registry(generator("test"), n_rows, 2, **kind)
    return lambda: wk.ThetaTwoSampleTest().fit("days", "died", **COLUMNS, data=data)


def lung(_):
    data, columns = load_lung().query("`ph.ecog` <= 2"), {"groups": "sex", "cohorts": "ph.ecog"}
    return lambda: wk.ThetaTwoSampleTest().fit("time", "status", **columns, data=data)


def screen(level_size, *, whole_days=True, **options):
    def prepare(n_rows):
        n_rows //= 1000 // level_size
        data = registry(generator("screen"), n_rows, n_rows // level_size, whole_days=whole_days)
        return lambda: wk.screen("days", "died", **COLUMNS, data=data, **{"tau": 730} | options)

    return prepare


def every_pair(n_rows):
    data = registry(generator("pairs"), n_rows // 25, n_rows // 5000)
    return lambda: wk.ThetaKSampleTest(730).fit("days", "died", **COLUMNS, data=data).pairwise_


# A level of 1,000 subjects has about 290 events before tau, and so needs no exposed size.
JOBS = {
    "Test, 1,000,000 rows, whole days": test,
    "Test, 1,000,000 rows, continuous": lambda n_rows: test(n_rows, whole_days=False),
    "Test, lung data": lung,
    "`screen`, 1,000 levels of 1,000, whole days": screen(1000),
    "`screen`, 1,000 levels of 1,000, continuous": screen(1000, whole_days=False),
    "`screen`, 1,000 levels of 200, whole days": screen(200),
    "`screen`, 1,000 levels of 200, continuous": screen(200, whole_days=False),
    "The same, against a reference": screen(200, whole_days=False, reference=0),
    "Whole days, borrowing to five years": screen(200, tau=1825, extrapolate="borrow"),
    "`ThetaKSampleTest` and every pair, 200 groups of 200": every_pair,
}


def serve(n_rows):
    """Answer each job's name with the median time of as many calls as fit in a moment."""
    warnings.simplefilter("ignore")
    current = None
    for name in sys.stdin:
        if name != current:
            current, call = name, JOBS[name.strip()](n_rows)
            call()
        times = []
        while sum(times) < n_rows / 5e6:
            start = time.perf_counter()
            call()
            times.append(time.perf_counter() - start)
        print(np.median(times), flush=True)


def start(folder, n_rows):
    """Start a process that imports the package from `folder`."""
    code = (
        f"import sys; sys.path[:0] = {[str(folder), str(ROOT)]}; "
        f"from benchmarks.against_release import serve; serve({n_rows})"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    return subprocess.Popen([sys.executable, "-c", code], **pipes)


def ask(process, name):
    print(name, file=process.stdin, flush=True)
    return float(process.stdout.readline())


def main():
    options, rows = arguments(__doc__), []
    n_rows, n_turns = (10_000, 1) if options.quick else (1_000_000, 7)
    with tempfile.TemporaryDirectory() as folder:
        # A quick run must work in a checkout without history, so it times this version twice.
        if not options.quick:
            archive = subprocess.check_output(["git", "archive", COMMIT, "weightedkm"], cwd=ROOT)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        with start(ROOT, n_rows) as now, start(folder, n_rows) as earlier:
            for name in JOBS:
                times = np.array([[ask(x, name) for x in (now, earlier)] for _ in range(n_turns)])
                ratio = np.median(times[:, 0] / times[:, 1])
                rows.append([name, f"{1e3 * np.median(times[:, 0]):,.2f}", f"{ratio:.2f}"])
    header = ["Work", "Milliseconds", f"Multiple of {RELEASE}'s time"]
    display("release", markdown(header, rows))


if __name__ == "__main__":
    main()
