"""Runs the code on a page of the manual."""

import io
import re
import shlex
from contextlib import redirect_stdout
from pathlib import Path

from faithful_sa import report

# A block after a line like `name`: is that file. Blocks marked sh are not run.
BLOCK = re.compile(r"(?:^`([\w./]+)`:\n\n)?^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def run_page(page, train, monkeypatch):
    """Returns each text block that follows Python code, with what that code printed."""
    names, outputs, printed = {}, [], None
    for file, language, code in BLOCK.findall(page.read_text()):
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(code)
        if language == "text" and printed is not None:
            outputs.append((code, printed.getvalue()))
        printed = io.StringIO() if language == "python" else None
        if printed is not None:
            with redirect_stdout(printed):
                exec(compile(code, page.name, "exec"), names)
        for line in code.splitlines() if language == "bash" else ():
            _, _, module, *arguments = shlex.split(line)
            if module == "faithful_sa.train":
                assert train(*arguments, "figures=false") == 0
            else:
                monkeypatch.setattr("sys.argv", [module, *arguments])
                report.main()
    return outputs
