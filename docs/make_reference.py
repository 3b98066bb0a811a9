"""Writes the reference from the docstrings: `make reference`. A test fails if it is stale."""

import inspect
import re
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cached_property, reduce
from pathlib import Path
from typing import NamedTuple

import faithful_sa as fsa
from faithful_sa.analysis.monotonicity import MonotonicityReport
from faithful_sa.analysis.probes import Finding, Report
from faithful_sa.core.results import Progress
from faithful_sa.data.estimation.estimation import Estimation, MomentEstimation
from faithful_sa.data.learning.learned import Learned
from faithful_sa.economy.cycles.fluctuations import Fluctuations
from faithful_sa.economy.state import Equilibrium
from faithful_sa.files.results import Run
from faithful_sa.fitting.result import Fit
from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.preferences import Preferences
from faithful_sa.program.results.cross_section import CrossSection
from faithful_sa.solvers.sampled.blockwise import Blockwise

PAGE = Path(__file__).parent / "reference" / "index.md"
INTRODUCTION = """# Reference

Every public name and its arguments, after `import faithful_sa as fsa`. The other pages show them
at work, and [The idea](../idea.md) defines v, w, E, D, S and T. Arrays may be lists, NumPy arrays,
tensors or pandas objects. A heading without `fsa.` is a type that a call gives you: its members
are public, but where it is defined is not.

<!-- Made from the docstrings by `make reference`. Edit those, and not this page. -->
"""
# A name under fsa, or a type that is only handed to users.
SECTIONS: dict[str, list[str | type]] = {
    "Calls": [
        "solve",
        "approximate",
        "fit",
        "learn",
        "maximum_likelihood",
        "method_of_moments",
        "equilibrium",
    ],
    "Results": [
        "Solution",
        "Estimate",
        Fit,
        Learned,
        Estimation,
        MomentEstimation,
        CrossSection,
        Equilibrium,
        Fluctuations,
        Progress,
        "ConvergenceError",
    ],
    "Warnings": [
        "FaithfulWarning",
        "InputWarning",
        "GridWarning",
        "AccuracyWarning",
        "DerivativeWarning",
    ],
    "Your own model": [
        "Program",
        "Markov",
        "Interval",
        "Continuous",
        "EpsteinZin",
        "RiskSensitive",
        "Simulator",
        "System",
        "Oracle",
    ],
    "Built-in models": [f"models.{name}" for name in fsa.models.__all__ if name != "examples"],
    "Example models": [f"models.examples.{name}" for name in fsa.models.examples.__all__],
    "Exact solvers": ["Iteration", "Anderson", "Newton"],
    "Sampling solvers": [
        "RootSA",
        "StochasticNewton",
        "SampleAverage",
        "RobbinsMonro",
        "VarianceReduced",
    ],
    "Your own solver": ["solvers.base.DeterministicSolver", "solvers.base.StochasticSolver"],
    "Discretisers": [
        "tauchen",
        "rouwenhorst",
        "normal_quadrature",
        "lognormal_quadrature",
        "log_grid",
    ],
    "Markov kernels": ["DenseKernel", "SparseKernel", "KroneckerKernel", Kernel],
    "Files": ["read_array", "load_fit", "load_run", Run],
    "The theory": [
        *("biased_fixed_point", "statistical_limit", "check_factorisation", "check_monotonicity"),
        *(Report, MonotonicityReport, Finding),
    ],
}
# What the package's parts use of each other. docs/architecture.md explains each.
INTERNAL = {
    *("as_equation", "as_primitives", "as_declaration", "outline", "log_choice_probabilities"),
    *("sampler", "highest", "stored", "init", "step", "tuned", "estimate", "epoch", "rates"),
    *("own_residual", "harmless", "overshoots", "from_all_draws"),
}


class Docstring(NamedTuple):
    text: str
    described: dict[str, str]  # by one name, or by several with commas between


def parsed(thing: object) -> Docstring:
    """A docstring in Google's style, without its doctest."""
    doc = inspect.cleandoc(getattr(thing, "__doc__", None) or "").partition(">>>")[0]
    block = re.compile(r"^(Args|Attributes):\n((?:    .*\n?)+)", re.MULTILINE)
    lines = "".join(body for _, body in block.findall(doc))
    entries = re.findall(r"^    (\w[\w, ]*): (.*(?:\n {8}.*)*)", lines, re.MULTILINE)
    text = re.sub(r"\n{3,}", "\n\n", block.sub("", doc)).strip()
    return Docstring(text, {names: " ".join(meaning.split()) for names, meaning in entries})


def described(thing: object) -> dict[str, str]:
    """A dataclass also has the fields that its bases describe."""
    bases = thing.__mro__[1:] if isinstance(thing, type) and is_dataclass(thing) else ()
    return reduce(dict.__or__, (parsed(x).described for x in (thing, *bases)))


def entries() -> Iterator[tuple[str, str, object]]:
    """The section, the heading and the object."""
    for section, items in SECTIONS.items():
        for item in items:
            if isinstance(item, str):
                yield section, f"fsa.{item}", reduce(getattr, item.split("."), fsa)
            else:
                yield section, item.__name__, item


def members(cls: object) -> Iterator[tuple[str, object]]:
    """Its public methods and properties, but for those under another heading."""
    if not isinstance(cls, type) or issubclass(cls, Preferences):  # users only hand these over
        return
    elsewhere = {thing for _, _, thing in entries() if thing is not cls}
    hidden = () if cls.__module__ == fsa.solvers.base.__name__ else INTERNAL
    # What a solver does with a block of samples is its loop's concern.
    found: dict[str, object] = dict.fromkeys(vars(Blockwise) if issubclass(cls, Blockwise) else ())
    for owner in cls.__mro__:
        ours = owner.__module__.startswith("faithful_sa") and owner not in elsewhere
        for name, member in vars(owner).items():
            found.setdefault(name, member if ours else None)
    for name, member in found.items():
        kinds = (classmethod, property, cached_property)
        if (
            name[0] != "_"
            and name not in hidden
            and (callable(member) or isinstance(member, kinds))
        ):
            yield name, getattr(cls, name)


def parameters(thing: object) -> list[inspect.Parameter]:
    if not callable(thing):
        return []
    return [p for p in inspect.signature(thing).parameters.values() if p.name != "self"]


def is_made_by_users(section: str, heading: str) -> bool:
    only_handed_over = ("Results", "Warnings", "Your own solver")
    return heading.startswith("fsa.") and section not in only_handed_over


def names_to_describe(section: str, heading: str, thing: object) -> list[str]:
    if is_made_by_users(section, heading):
        return [p.name for p in parameters(thing)]
    return [f.name for f in fields(thing) if f.name[0] != "_"] if is_dataclass(thing) else []


def call(name: str, thing: object) -> str:
    if not callable(thing):
        return name
    plain = [p.replace(annotation=p.empty) for p in parameters(thing)]
    text = re.sub(r"<built-in method (\w+) of [^>]*>", r"torch.\1", str(inspect.Signature(plain)))
    return name + re.sub(r"\d\.\d{5,}", lambda digits: f"{float(digits[0]):.4f}", text)


def bullets(meanings: dict[str, str], indent: str = "") -> list[str]:
    quoted = (", ".join(f"`{name}`" for name in names.split(", ")) for names in meanings)
    return [f"{indent}- {a}: {b}" for a, b in zip(quoted, meanings.values(), strict=True)]


def wrapped(signature: str) -> str:
    lines = [""]
    for part in re.split(r"(?<=,) (?=[\w*]+[=,)])", signature):
        if len(lines[-1]) + len(part) > 96:
            lines.append("   ")
        lines[-1] += " " * bool(lines[-1]) + part
    return "\n".join(lines)


def page() -> str:
    contents = {section: [] for section in SECTIONS}
    body, current = [], None
    for section, heading, thing in entries():
        anchor = heading.lower().replace(".", "")
        contents[section].append(f"[`{heading.rpartition('.')[2]}`](#{anchor})")
        body += [f"## {section}"] * (section != current) + [f"### {heading}"]
        current = section
        if is_made_by_users(section, heading):
            body.append(f"```text\n{wrapped(call(heading, thing))}\n```")
        body += [parsed(thing).text, "\n".join(bullets(described(thing)))]
        fields_described = ", ".join(described(thing)).split(", ")
        for name, member in members(thing):
            if name in fields_described and not callable(member):
                continue
            text, meanings = parsed(member)
            first = f"**`{call(name, member)}`**: {' '.join(text.split())}"
            body += [first, "\n".join(bullets(meanings))]
    rows = [f"| {section} | {', '.join(links)} |" for section, links in contents.items()]
    table = "\n".join(["| section | names |", "|---|---|", *rows])
    return "\n\n".join([INTRODUCTION.strip(), table, *filter(None, body)]) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
