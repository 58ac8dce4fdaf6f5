"""Write reference.md from the docstrings. A test checks that the two agree."""

import inspect
import re
from pathlib import Path

import numpy as np

import lpsketch
from lpsketch._neighbors.base import Updatable
from lpsketch._neighbors.parameters import SHARED
from lpsketch._neighbors.queries import NearestQueries, RadiusQueries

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
    return f"`{name}{inspect.Signature(kept)}`".replace(repr(np.float64), "np.float64")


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


def public_methods(cls):
    return {
        name: member
        for name, member in inspect.getmembers(cls, inspect.isroutine)
        if (getattr(member, "__module__", "") or "").startswith("lpsketch")
        and (name[0] != "_" or name == "__call__")
    }


def methods(cls, shared):
    """Those that it inherits from `shared` get a link, and the others their docstrings."""
    lines, links = [], []
    for name, member in public_methods(cls).items():
        if inspect.unwrap(member) is inspect.unwrap(shared.get(name)):
            links.append(f"[`{name}`](#{name})")
        else:
            lines.append(f"- {signature(name, member)}: {' '.join(prose(inspect.getdoc(member)))}")
    if links:
        lines.append(f"- Shared with the other estimators: {', '.join(links)}.")
    return ["Methods:", "\n".join(lines)]


def reference():
    parts, shared = [HEAD.strip()], {}
    for cls in (NearestQueries, RadiusQueries, Updatable):
        shared |= public_methods(cls)
    for module in MODULES:
        parts += [
            f"## {module.__name__}",
            *(prose(module.__doc__) if module is not lpsketch else []),
        ]
        for name in module.__all__:
            item = getattr(module, name)
            parts += [f"### {name}", signature(name, item), *describe(item)]
            if inspect.isclass(item):
                parts += methods(item, shared)
        if module is lpsketch:
            parts += ["### Shared by the estimators", *entries("Parameters", SHARED["parameters"])]
            parts += entries("Attributes", SHARED["attributes"])
            for name, member in shared.items():
                parts += [f"#### {name}", signature(name, member), *describe(member)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    FILE.write_text(reference(), encoding="utf-8")
