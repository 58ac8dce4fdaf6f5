"""Write reference.md from the docstrings. A test checks that the two agree."""

import inspect
import re
from pathlib import Path

import lpsketch
from lpsketch._neighbors.base import NeighborsBase
from lpsketch._neighbors.docs import SHARED

FILE = Path(__file__).with_name("reference.md")
MODULES = [lpsketch, lpsketch.theory, lpsketch.baselines, lpsketch.plot, lpsketch.distributed]
SECTION = re.compile(r"\n\n(\w+)\n-{4,}\n")
HEAD = """\
# API reference

Written from the docstrings by `python docs/write_reference.py`. Estimators also have
scikit-learn's usual methods, such as `get_params`, `score`, `fit_transform` and `set_output`.
"""


def signature(name, item):
    parameters = inspect.signature(item).parameters.values()
    kept = [each.replace(annotation=each.empty) for each in parameters if each.name != "self"]
    return f"`{name}{inspect.Signature(kept)}`"


def prose(text):
    paragraphs = text.replace("``", "`").split("\n\n")
    return [" ".join(each.split()) for each in paragraphs if not each.startswith(">>>")]


def entries(title, text):
    lines = []
    for entry in filter(str.strip, re.split(r"\n(?=\S)", text)):
        head, _, body = entry.partition("\n")
        name, _, kind = head.partition(" : ")
        lines.append(
            f"- `{name}`{f' ({kind})' if kind else ''}: {' '.join(body.split())}".rstrip(": ")
        )
    return [f"{title}:", "\n".join(lines)] if lines else []


def describe(item):
    text = inspect.getdoc(item)
    is_neighbours = SHARED["parameters"] in text
    for name in ("parameters", "attributes"):
        text = text.replace(SHARED[name], "")
    summary, *sections = SECTION.split(text)
    parts = prose(summary)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        parts += [] if title == "Examples" else entries(title, body)
    return parts + ["See also [the shared arguments](#shared-by-the-estimators)."] * is_neighbours


def methods(cls, skip):
    found = []
    for name, member in inspect.getmembers(cls, inspect.isroutine):
        ours = getattr(member, "__module__", "") or ""
        if (
            ours.startswith("lpsketch")
            and name not in skip
            and (name[0] != "_" or name == "__call__")
        ):
            found.append(f"- {signature(name, member)}: {' '.join(prose(inspect.getdoc(member)))}")
    return ["Methods:", "\n".join(found)]


def reference():
    parts, shared = [HEAD.strip()], ("kneighbors", "kneighbors_graph")
    for module in MODULES:
        parts += [
            f"## {module.__name__}",
            *(prose(module.__doc__) if module is not lpsketch else []),
        ]
        for name in module.__all__:
            item = getattr(module, name)
            parts += [f"### {name}", signature(name, item), *describe(item)]
            if inspect.isclass(item):
                parts += methods(item, shared if module is lpsketch else ())
        if module is lpsketch:
            parts += ["### Shared by the estimators", *entries("Parameters", SHARED["parameters"])]
            parts += entries("Attributes", SHARED["attributes"])
            parts += methods(NeighborsBase, ())
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    FILE.write_text(reference(), encoding="utf-8")
