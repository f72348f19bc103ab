"""Run the paper's experiments, and write their figures and tables: python -m benchmarks.paper"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # The matrices are too small to share out.

import argparse
import sys
from pathlib import Path

from benchmarks.paper import experiments, figures, tables
from tests import turbine


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m benchmarks.paper", description=__doc__)
    add = parser.add_argument
    add("--subsamples", type=int, default=1000, metavar="N", help="for each setting (1000)")
    add("--seed", type=int, default=0, metavar="S", help="of every random draw (0)")
    add("--intercept", action="store_true", help="fit one, which the paper does not")
    add("--output", type=Path, default="results/paper", metavar="FOLDER", help="(results/paper)")
    add("--resume", action="store_true", help="keep the settings that an earlier run finished")
    options = parser.parse_args(arguments)
    if options.subsamples < 2 or options.seed < 0:
        parser.error("--subsamples must be at least 2, and --seed at least 0")
    saved = options.output / "estimates"
    try:
        columns = turbine.columns()
        saved.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        parser.error(str(error))

    study = experiments.Study(columns, options.subsamples, options.seed, options.intercept)
    outcomes = {}
    for done, setting in enumerate(experiments.SETTINGS, 1):
        outcomes[setting] = study.outcome(setting, saved, options.resume)
        print(f"{done} of {len(experiments.SETTINGS)}: {setting}", file=sys.stderr, flush=True)
    report = tables.report(study, outcomes)
    (options.output / "tables.md").write_text(report, encoding="utf-8")
    figures.draw(study, outcomes, options.output)
    print(report)
    print(f"The figures and these tables are in {options.output}", file=sys.stderr)


if __name__ == "__main__":
    main()
