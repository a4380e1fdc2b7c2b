"""Write reference.md from the public docstrings: ``python docs/make_reference.py``."""

import inspect
import re
import textwrap
from pathlib import Path

import weightedkm

PAGE = Path(__file__).with_name("reference.md")
_LISTS = {"Parameters", "Attributes", "Returns", "See Also"}


def _signature(function):
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for name, parameter in inspect.signature(function).parameters.items()
        if name != "self"
    ]
    return str(inspect.Signature(parameters))


def _section(title, body):
    if title == "Examples":
        return f"```pycon\n{body}\n```"
    if title in _LISTS:
        items = []
        for entry in re.split(r"\n(?=\S)", body):
            head, _, text = entry.partition("\n")
            name, _, kind = head.partition(" : ")
            items.append(
                f"- `{name}`{f' ({kind})' * bool(kind)}{': ' * bool(text)}{' '.join(text.split())}"
            )
        body = "\n".join(items)
    return f"**{title}**\n\n{body}"


def _entry(level, name, item):
    text, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(item), flags=re.MULTILINE)
    blocks = [f"{'#' * level} {name}"]
    if not (inspect.isclass(item) and issubclass(item, Exception)):
        call = textwrap.fill(item.__name__ + _signature(item), 96, subsequent_indent="    ")
        blocks.append(f"```text\n{call}\n```")
    pairs = zip(sections[::2], sections[1::2], strict=True)
    return [*blocks, text.strip(), *(_section(title, body.strip()) for title, body in pairs)]


def render():
    """Return the page."""
    blocks = [
        "# Interface reference",
        "Made from the docstrings by `python docs/make_reference.py`.",
    ]
    for module in (weightedkm, weightedkm.simulation, weightedkm.exceptions):
        blocks += [f"## {module.__name__}", module.__doc__]
        for name in module.__all__:
            if inspect.ismodule(item := getattr(module, name)):
                continue
            blocks += _entry(3, name, item)
            for member, method in inspect.getmembers(item, inspect.isfunction):
                if not member.startswith("_") and method.__module__.startswith("weightedkm"):
                    blocks += _entry(4, f"{name}.{member}", method)
    return "\n\n".join(blocks).replace("```", "\0").replace("``", "`").replace("\0", "```") + "\n"


if __name__ == "__main__":
    PAGE.write_text(render(), encoding="utf-8")
