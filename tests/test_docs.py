"""The manual's code runs, and it leaves no config key out."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from faithful_sa.runs.config.schema import Config
from tests.manual import run_page

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_the_code_runs(page, train, monkeypatch):
    run_page(page, train, monkeypatch)


def test_every_config_key_and_option_is_documented():
    text = (ROOT / "docs/running.md").read_text()
    names = [item.name for item in fields(Config)] + [
        path.stem for path in ROOT.glob("conf/*/*.yaml")
    ]
    assert [name for name in names if f"`{name}`" not in text] == []


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / target if target else page
            assert path.exists(), target
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]
