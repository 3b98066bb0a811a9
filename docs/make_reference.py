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

FOLDER = Path(__file__).with_name("reference")
GENERATED = "<!-- `make reference` writes this page from the docstrings. Edit those instead. -->"
INDEX = """# Overview of the reference

The reference is for looking things up. To learn how to do something, start from a
[guide](../index.md#guides).

| Page | Contents |
|---|---|
| [Glossary](glossary.md) | The terms and symbols that the manual uses |
| [Rules for a `Program`](declarations.md) | What a declaration may contain, and its checks |
| [Inputs of the built-in models](model-inputs.md) | Shapes, labels and policies |
| [File formats](file-formats.md) | The files that can be read, and how they are interpreted |
| [The command](command.md) | Configuration keys, experiments, output files and sweeps |

## Python API

These pages list every public name and its arguments, assuming `import faithful_sa as fsa`.
Wherever an array is expected, you may pass a list, a NumPy array, a tensor or a pandas object.

A heading without the prefix `fsa.` names a type that a function returns. Its attributes and methods
are public, but the module that defines it is not.
"""


class Topic(NamedTuple):
    """One page of the API, with the guides that show its names at work.

    An item is a name under `fsa`, or a type that users only receive.
    """

    title: str
    guides: list[str]
    items: list[str | type]


TOPICS = {
    "solving": Topic(
        "Solving, results and warnings",
        ["solvers", "sampling"],
        [
            *("solve", "Solution", "approximate", "Estimate", Progress, "ConvergenceError"),
            *("FaithfulWarning", "InputWarning", "GridWarning"),
            *("AccuracyWarning", "DerivativeWarning"),
        ],
    ),
    "programs": Topic(
        "Declared models",
        ["programs", "continuous", "preferences", "fitting"],
        [
            *("Program", "Markov", "Interval", "Continuous", "EpsteinZin", "RiskSensitive"),
            *("fit", Fit, "load_fit"),
        ],
    ),
    "economies": Topic(
        "Cross-sections and economies",
        ["cross-sections", "economies", "fluctuations"],
        [CrossSection, "equilibrium", Equilibrium, Fluctuations],
    ),
    "models": Topic(
        "Built-in and example models",
        ["models"],
        [
            *(f"models.{name}" for name in fsa.models.__all__ if name != "examples"),
            *(f"models.examples.{name}" for name in fsa.models.examples.__all__),
        ],
    ),
    "oracles": Topic(
        "Oracles, simulators and systems",
        ["oracles", "data", "own-problems"],
        ["Oracle", "Simulator", "System"],
    ),
    "solvers": Topic(
        "Solvers",
        ["solvers", "sampling", "own-solvers"],
        [
            *("Iteration", "Anderson", "Newton"),
            *("RootSA", "StochasticNewton", "SampleAverage", "RobbinsMonro", "VarianceReduced"),
            *("solvers.base.DeterministicSolver", "solvers.base.StochasticSolver"),
        ],
    ),
    "estimation": Topic(
        "Learning and estimation",
        ["learning", "estimation"],
        ["learn", Learned, "maximum_likelihood", Estimation, "method_of_moments", MomentEstimation],
    ),
    "markov": Topic(
        "Grids and Markov chains",
        ["models"],
        [
            *("tauchen", "rouwenhorst", "normal_quadrature", "lognormal_quadrature", "log_grid"),
            *("DenseKernel", "SparseKernel", "KroneckerKernel", Kernel),
        ],
    ),
    "files": Topic("Reading files and runs", ["files", "running"], ["read_array", "load_run", Run]),
    "theory": Topic(
        "Checks of the theory",
        ["own-problems"],
        [
            *("biased_fixed_point", "statistical_limit"),
            *("check_factorisation", "check_monotonicity", Report, MonotonicityReport, Finding),
        ],
    ),
}
# Users only receive or catch these, so no signature is shown.
NOT_CALLED = (fsa.Solution, fsa.Estimate, Exception)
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
    """Yield the name of the page, the heading and the object of each entry."""
    for page, topic in TOPICS.items():
        for item in topic.items:
            if isinstance(item, str):
                yield page, f"fsa.{item}", reduce(getattr, item.split("."), fsa)
            else:
                yield page, item.__name__, item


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


def is_called_by_users(heading: str, thing: object) -> bool:
    if isinstance(thing, type) and issubclass(thing, NOT_CALLED):
        return False
    return heading.startswith("fsa.") and not heading.startswith("fsa.solvers.base.")


def names_to_describe(heading: str, thing: object) -> list[str]:
    if is_called_by_users(heading, thing):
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


def paragraphs(heading: str, thing: object) -> Iterator[str]:
    """Yield one entry's Markdown: its signature, description, arguments and members."""
    yield f"## {heading}"
    if is_called_by_users(heading, thing):
        yield f"```text\n{wrapped(call(heading, thing))}\n```"
    yield parsed(thing).text
    yield "\n".join(bullets(described(thing)))
    attributes = ", ".join(described(thing)).split(", ")
    for name, member in members(thing):
        if name in attributes and not callable(member):
            continue
        text, meanings = parsed(member)
        yield f"### {heading.rpartition('.')[2]}.{name}"
        if callable(member):
            yield f"```text\n{wrapped(call(name, member))}\n```"
        yield text
        yield "\n".join(bullets(meanings))


def introduction(topic: Topic) -> str:
    """Return the sentences that point from a topic's page to its guides and to the glossary."""
    links = [f"[{title_of(guide)}](../../guides/{guide}.md)" for guide in topic.guides]
    listed = f"{', '.join(links[:-1])} and {links[-1]}" if len(links) > 1 else links[0]
    return f"For examples, see {listed}.\n[The glossary](../glossary.md) defines the symbols."


def title_of(guide: str) -> str:
    text = (FOLDER.with_name("guides") / f"{guide}.md").read_text("utf-8")
    return text.partition("\n")[0].removeprefix("# ")


def pages() -> dict[Path, str]:
    """Return the text of the index and of each topic's page, by its path."""
    rows = ["| Topic | Names |", "|---|---|"]
    contents = {}
    for page, topic in TOPICS.items():
        body, links = [f"# {topic.title}", GENERATED, introduction(topic)], []
        for heading, thing in ((h, x) for where, h, x in entries() if where == page):
            body.extend(filter(None, paragraphs(heading, thing)))
            anchor = heading.lower().replace(".", "")
            links.append(f"[`{heading.rpartition('.')[2]}`](api/{page}.md#{anchor})")
        contents[FOLDER / "api" / f"{page}.md"] = body
        rows.append(f"| [{topic.title}](api/{page}.md) | {', '.join(links)} |")
    contents[FOLDER / "index.md"] = [INDEX.strip(), GENERATED, "\n".join(rows)]
    return {path: "\n\n".join(body) + "\n" for path, body in contents.items()}


if __name__ == "__main__":
    for path, text in pages().items():
        path.parent.mkdir(exist_ok=True)
        path.write_text(text, encoding="utf-8")
