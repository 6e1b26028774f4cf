"""Make the tables of the README and of docs/accuracy.md, by `rppg_torch.evaluate`. It needs pandas.

    python scripts/benchmarks/accuracy.py DATA --work accuracy [--sets pure baselines]

docs/data.md describes DATA. A set that is missing is named, and the rest are scored. The work folder gets
each set's manifest and report, the clips with an added pulse, and the cache.
"""

import argparse
import sys
from pathlib import Path

from real_sets import Sets

import rppg_torch
from rppg_torch.evaluation import Evaluation
from rppg_torch.scoring.tables import markdown_rows

SETS = (
    "faces",
    "pure",
    "fingertips",
    "infrared",
    "foreheads",
    "colours",
    "macaques",
    "calls",
    "moving",
    "running",
)
BANDS_BPM = {"macaques": (60, 300)}
COLUMNS = (
    *("Set", "Windows", "MAE, bpm", "Within 5 bpm", "Informative", "Reported and 10 bpm off"),
    *("Intervals hold", "Their width, bpm", "Brier score"),
)
# On all of PURE's videos, at 45 to 150 bpm: Liu et al. 2023, arXiv 2210.00716.
PUBLISHED_MAE_BPM = {
    "green": 10.09,
    "ica-toolbox": 4.77,
    "chrom": 5.77,
    "lgi": 4.61,
    "pbv-toolbox": 3.91,
    "pos": 3.67,
}
PUBLISHED_BAND_BPM = (45, 150)


def row_of(name: str, scores: Evaluation) -> list[str]:
    figures, windows = scores.methods["joint"], scores.to_pandas("windows").dropna(subset="reference_bpm")
    is_right = (windows.candidate_bpm - windows.reference_bpm).abs() <= 5
    ends = figures["intervals"]["mae_bpm"]
    return [
        name.capitalize().replace("Pure", "PURE"),
        f"{figures['windows']} of {figures['windows'] + figures['unreferenced']}",
        f"{figures['mae_bpm']:.2f}" + (f" [{ends[0]:.2f}, {ends[1]:.2f}]" if ends else ""),
        percent(figures["within_5_bpm"]),
        percent((is_right & windows.rate_bpm.notna()).mean()),
        percent(figures["reported_off_by_10"], digits=1),
        percent(figures["interval_holds"]),
        f"{(windows.high_bpm - windows.low_bpm).mean():.1f}",
        f"{((windows.confidence.fillna(0) - is_right) ** 2).mean():.2f}",
    ]


def percent(share: float | None, digits: int = 0) -> str:
    return "" if share is None else f"{100 * share:.{digits}f} %"


def scored(root: object, name: str, work: Path, **options: object) -> Evaluation:
    scores = rppg_torch.evaluate(root, out=work / "scores" / name, cache=work / "cache", **options)
    for failure in scores.failed:
        print(f"{name}: {failure['recording']} failed: {failure['reason']}", file=sys.stderr)
    return scores


def baselines(sets: Sets) -> str:
    """Ours on PURE, under the Toolbox's protocol, beside its published figures."""
    methods = [*PUBLISHED_MAE_BPM, "joint"]
    options = {"methods": methods, "regions": "box", "protocol": "toolbox", "band": PUBLISHED_BAND_BPM}
    found = scored(sets.pure(), "baselines", sets.work, **options).methods
    rows = [
        ["Published", *(f"{value:.2f}" for value in PUBLISHED_MAE_BPM.values()), ""],
        ["Here", *(f"{found[name]['mae_bpm']:.2f}" for name in methods)],
        ["Its standard error", *(f"{found[name]['standard_errors']['mae_bpm']:.2f}" for name in methods)],
    ]
    return markdown_rows(["MAE, bpm", *(f"`{name}`" for name in methods)], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("accuracy"))
    parser.add_argument("--sets", nargs="+", choices=[*SETS, "baselines"], default=[*SETS, "baselines"])
    arguments = parser.parse_args()

    sets, rows, tables = Sets(arguments.data.absolute(), arguments.work.absolute()), [], []
    for name in arguments.sets:
        try:
            if name == "baselines":
                tables.append(baselines(sets))
            elif (scores := scored(getattr(sets, name)(), name, sets.work, band=BANDS_BPM.get(name))).methods[
                "joint"
            ]["windows"]:
                rows.append(row_of(name, scores))
        except rppg_torch.RppgError as error:
            print(f"Skipped {name}: {error}", file=sys.stderr)
    print(*[markdown_rows(COLUMNS, rows)] * bool(rows), *tables, sep="\n\n")


if __name__ == "__main__":
    main()
