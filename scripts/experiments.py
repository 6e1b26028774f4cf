"""Repeat the experiments of the four papers, and print our figures beside theirs, as Markdown.

python scripts/experiments.py [--dataset DATA/ubfc-rppg] [--only combining kalman]
"""

import argparse
import sys
from functools import partial

from rppg_torch import RppgError
from rppg_torch.evaluation.experiments import EXPERIMENTS, run_experiments

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--dataset", help="a folder of real recordings, measured beside the simulated ones")
parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
arguments = parser.parse_args()
warn = partial(print, file=sys.stderr)
try:
    for table in run_experiments(arguments.only, dataset=arguments.dataset, skipped=warn):
        print(table, flush=True)
except RppgError as error:
    parser.error(str(error))
