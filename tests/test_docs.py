"""The manual's code runs and prints what is shown, and it leaves no config key out."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from faithful_sa.runs.config.schema import Config
from tests.manual import run_page
from tests.printed import same_output

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
@pytest.mark.slow
def test_the_code_runs_and_prints_what_is_shown(page, train, monkeypatch):
    for shown, printed in run_page(page, train, monkeypatch):
        assert same_output(shown, printed), f"{page.name} shows\n{shown}\nand prints\n{printed}"


def test_another_output_is_noticed():
    assert same_output("v is 1.5, within 2e-12", "v is 1.5001,  within 7e-13")
    assert not same_output("v is 1.5", "v is 1.6")
    assert not same_output("v is 1.5", "w is 1.5")


def test_every_config_key_and_option_is_documented():
    text = (ROOT / "docs/reference/command.md").read_text()
    names = [item.name for item in fields(Config)] + [
        path.stem for path in ROOT.glob("conf/*/*.yaml")
    ]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), target
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
