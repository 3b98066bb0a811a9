"""The reference is what the docstrings say today, and they leave nothing out."""

import re

import pytest

import faithful_sa as fsa
from docs import make_reference as reference

ENTRIES = list(reference.entries())


def listed(described):
    return {name for names in described for name in names.split(", ")}


def test_the_pages_are_up_to_date():
    paths = [reference.FOLDER / "index.md", *reference.FOLDER.glob("api/*.md")]
    stored = {path: path.read_text("utf-8") for path in paths}
    assert stored == reference.pages(), "Run `make reference`."


def test_it_has_every_public_name():
    owners = {"fsa": fsa, "fsa.models": fsa.models, "fsa.models.examples": fsa.models.examples}
    public = {f"{path}.{name}" for path, owner in owners.items() for name in owner.__all__}
    shown = {h for _, h, _ in ENTRIES if re.match(r"fsa\.(?!solvers\.base)", h)}
    assert public - {*owners} == shown


@pytest.mark.parametrize(("page", "heading", "thing"), ENTRIES, ids=[e[1] for e in ENTRIES])
def test_every_argument_and_member_is_described(page, heading, thing):
    assert reference.parsed(thing).text
    names, described = (
        reference.names_to_describe(heading, thing),
        listed(reference.described(thing)),
    )
    assert [name for name in names if name not in described] == []
    if reference.is_called_by_users(heading, thing):
        assert described <= {*names}
    for name, member in reference.members(thing):
        text, meanings = reference.parsed(member)
        assert text, name
        # v, w and a result need no words, and System.oracle describes the other two for all.
        arguments = {p.name for p in reference.parameters(member)}
        assert listed(meanings) <= arguments, name
        left = arguments - listed(meanings) - {"v", "w", "result", "batch", "stratified"}
        assert [a for a in left if not re.search(rf"\b{a}\b", text)] == [], name


def test_what_it_leaves_out_is_in_the_architecture():
    text = (reference.FOLDER.parent / "architecture.md").read_text("utf-8")
    assert [name for name in reference.INTERNAL if not re.search(rf"`{name}[`(]", text)] == []
