"""Redraw the figures of the gallery and README from their code: ``python docs/make_gallery.py``."""

import re
from pathlib import Path

from matplotlib import pyplot as plt

PAGES = Path(__file__).with_name("gallery.md"), Path(__file__).parent.with_name("README.md")
# A block of code, and the picture that follows it if one does.
_RECIPE = re.compile(r"^```python\n(.*?)^```\n(?:\n!\[[^\]]*\]\(([^)]+)\))?", re.M | re.S)


def redraw(page: Path) -> None:
    """Run a page's recipes, as far as the last that has a picture, and save their figures."""
    namespace, recipes = {}, _RECIPE.findall(page.read_text("utf-8"))
    while not recipes[-1][1]:
        recipes.pop()
    for code, picture in recipes:
        exec(code, namespace)
        if picture:
            plt.savefig(page.parent / picture, dpi=130)
        plt.close("all")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for page in PAGES:
        redraw(page)
