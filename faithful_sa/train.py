"""`python -m faithful_sa.train +experiment=hetero_beliefs`"""

import gc
import sys
from pathlib import Path

import hydra

from faithful_sa.runs import sweep_resume
from faithful_sa.runs.config.named_configs import replacing_mappings
from faithful_sa.runs.config.schema import register_schema
from faithful_sa.runs.job import run_job
from faithful_sa.runs.output.encoding import spell_out_missing_symbols


def _config_folder() -> Path:
    # A wheel has conf/ inside the package. A checkout has it beside the package.
    package = Path(__file__).resolve().parent
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def main() -> None:
    spell_out_missing_symbols()
    register_schema()
    sys.argv[1:] = sweep_resume.expand(replacing_mappings(sys.argv[1:]))
    try:
        hydra.main(str(_config_folder()), "config", version_base="1.3")(run_job)()
    except KeyboardInterrupt:
        sys.exit(130)


if __name__ == "__main__":
    gc.freeze()  # or each collection, and the exit, would walk through all of torch again
    main()
