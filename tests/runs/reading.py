import json
import subprocess
import sys
from pathlib import Path

from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from faithful_sa import plotting

ROOT = Path(__file__).parents[2]
QUICK = ("steps=600", "replicas=4", "figures=false")


def summary(folder):
    return json.loads(Path(folder, "summary.json").read_text())


def events(folder, run):
    path = str(Path(folder, "tensorboard", run))
    return EventAccumulator(path, {"scalars": 0}, purge_orphaned_data=False).Reload()


def skip_figures(monkeypatch):
    """Drawing a report's figure takes longer than a small sweep does."""
    blank = plotting.png(Figure(figsize=(1, 1)), dpi=1)
    monkeypatch.setattr(plotting, "save", lambda *_: blank)
    monkeypatch.setattr(plotting, "png", lambda *_, **__: blank)


def command(*arguments, **options):
    """The real command, in a process of its own."""
    argv = [sys.executable, "-m", "faithful_sa.train", *map(str, arguments)]
    return subprocess.Popen(
        argv, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )
