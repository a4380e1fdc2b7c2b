"""The examples and links in the README and the manual, and the citation file."""

import doctest
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import need
from weightedkm import __version__

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").rglob("*.md"))]


def name(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return re.findall(r"^```(python|pycon)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


@pytest.mark.parametrize("page", [x for x in PAGES if examples(x)], ids=name)
def test_examples_run_and_print_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    for kind, code in examples(page):
        if "sksurv" in code:
            need("sksurv")
        if kind == "python":
            exec(code, namespace)
        else:
            session = doctest.DocTestParser().get_doctest(code, namespace, page.name, None, 0)
            runner.run(session, clear_globs=False)
            namespace = session.globs
    assert runner.failures == 0


def test_the_readme_shows_what_its_examples_print(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec("".join(code for _, code in examples(ROOT / "README.md")), {})
    shown = re.findall(r"^```text\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"), re.M | re.S)
    assert capsys.readouterr().out == "".join(shown)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", x.lower()).replace(" ", "-") for x in titles]


PAGE = r"""
# Page

The mean is $\mu_1$, and $\nonsense$ is no command.

```python
from matplotlib import pyplot as plt
heights = [1, 2]
plt.plot(heights)
```

![A stored picture](data:image/png;base64,)

```pycon
>>> 1 / 0
Traceback (most recent call last):
ZeroDivisionError: division by zero
>>> lines = plt.plot(heights)
```

```python
raise SystemExit("Nothing after the last figure is run.")
```
"""


def test_the_site_draws_missing_figures_and_writes_mathml(tmp_path):
    pytest.importorskip("myst_parser")
    pytest.importorskip("latex2mathml")
    (tmp_path / "index.md").write_text(PAGE)
    (tmp_path / "conf.py").write_text(
        f"import sys; sys.path.insert(0, {str(ROOT / 'docs')!r})\n"
        "extensions = ['myst_parser', 'site_figures', 'site_formulas']\n"
        "myst_enable_extensions, html_math_renderer = ['dollarmath'], 'mathml'\n"
    )
    command = [sys.executable, "-m", "sphinx", "--quiet", tmp_path, tmp_path / "site"]
    build = subprocess.run(command, capture_output=True, text=True, check=True)
    html = (tmp_path / "site" / "index.html").read_text("utf-8")
    assert html.count("base64,iVBOR") == 1  # How every PNG starts.
    assert html.index("ZeroDivisionError") < html.index("base64,iVBOR") < html.index("SystemExit")
    assert "<msub>" in html and "mathjax" not in html.lower().replace("mathjax_ignore", "")
    assert build.stderr.count("WARNING") == 1 and "nonsense" in build.stderr


def test_the_citation_names_this_version():
    citation = (ROOT / "CITATION.cff").read_text("utf-8")
    assert re.findall(r"^version: (.*)", citation, re.M) == [__version__]
