"""Runs the code on a page of the manual."""

import re
import shlex
from pathlib import Path

from faithful_sa import report

# A block after a line like `name`: is that file. Blocks marked sh are not run.
BLOCK = re.compile(r"(?:^`([\w./]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_page(page, train, monkeypatch):
    names = {}
    for file, language, code in BLOCK.findall(page.read_text()):
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(code)
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "bash" else ():
            _, _, module, *arguments = shlex.split(line)
            if module == "faithful_sa.train":
                assert train(*arguments, "figures=false") == 0
            else:
                monkeypatch.setattr("sys.argv", [module, *arguments])
                report.main()
