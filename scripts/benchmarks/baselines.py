"""Make the table of docs/methods.md: every method's MAE, with its own reader and with `phase`.

    python scripts/benchmarks/baselines.py DATA --work baselines [--methods joint] [--sets pure still]

docs/data.md describes DATA. The work folder gets the clips with an added pulse, and the cache. Most of the
time goes on pooling each video for each front end, so a second run is quick while the code is the same.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from real_sets import Sets

import rppg_torch
from rppg_torch import Config
from rppg_torch.methods import METHODS
from rppg_torch.scoring.tables import markdown_rows

SETS = {
    "pure": Sets.pure,
    "foreheads": Sets.foreheads,
    "still": lambda sets: sets.lossless(is_still=True),
    "moving": lambda sets: sets.lossless(is_still=False),
    "re-encoded": lambda sets: sets.data / "ubfc-rppg",
}
GREY_SETS = ("foreheads",)
VARIANTS = ("ica-toolbox", "lgi-centred", "pbv-toolbox")


def with_each_reader(name: str) -> dict[str, Config]:
    """A bundled config as it is, and with `phase`, by their labels."""
    own = Config.load(name)
    return {f"{name} {own.reader}": own} | {f"{name} phase": replace(own, reader="phase", reader_options={})}


def column(sets: Sets, set_name: str, names: list[str]) -> dict[str, str]:
    """Each method's cell. One that needs colour has none for a set of green traces."""
    if set_name in GREY_SETS:
        names = [name for name in names if not METHODS[Config.load(name).method].needs_colour]
    configs = {label: config for name in names for label, config in with_each_reader(name).items()}
    if not configs:
        return {}
    scores = rppg_torch.evaluate(SETS[set_name](sets), methods=configs, cache=sets.work / "cache", workers=0)
    for failure in scores.failed:
        print(f"{set_name}: {failure['recording']} failed: {failure['reason']}")
    print(f"{set_name}: {max(figures['windows'] for figures in scores.methods.values())} windows", flush=True)
    return {
        name: " / ".join(f"{scores.methods[label]['mae_bpm']:.1f}" for label in with_each_reader(name))
        for name in names
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("baselines"))
    parser.add_argument("--methods", nargs="+", default=[*METHODS, *VARIANTS])
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    arguments = parser.parse_args()

    sets, rows = Sets(arguments.data.absolute(), arguments.work.absolute()), []
    columns = [column(sets, set_name, arguments.methods) for set_name in arguments.sets]
    for name in arguments.methods:
        config = Config.load(name)
        parts = [f"`{part}`" for part in (name, config.regions, config.reader)]
        rows.append([*parts, *(cells.get(name, "") for cells in columns)])
    titles = [name.capitalize().replace("Pure", "PURE") for name in arguments.sets]
    print(markdown_rows(["Method", "Front end", "Own reader", *titles], rows))


if __name__ == "__main__":
    main()
