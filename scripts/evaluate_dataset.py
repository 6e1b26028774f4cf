"""Score a method of your own beside two of the package's.

python scripts/evaluate_dataset.py DATA/ubfc-rppg --out results
"""

import argparse

from torch import Tensor, nn

import rppg_torch


class GreenOverRed(nn.Module):
    """The ratio cancels changes of brightness, and blood absorbs more green than red."""

    def forward(self, colour: Tensor, fps: float) -> Tensor:
        """`(..., region, channel, time)` to `(..., time)`."""
        red, green, _ = colour.mean(-3).clamp(min=1).unbind(-2)
        return (red / green).log()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", help="a dataset's folder, or a manifest")
    parser.add_argument("--out", help="a folder for the tables and the report")
    parser.add_argument("--devices", type=int, default=1)
    arguments = parser.parse_args()

    methods = {"joint": "joint", "pos": "pos", "green/red": GreenOverRed()}
    result = rppg_torch.evaluate(
        arguments.root, methods=methods, out=arguments.out, devices=arguments.devices
    )
    for label, figures in result.methods.items():
        if figures["windows"]:
            print(f"{label:10} MAE {figures['mae_bpm']:5.2f} bpm, coverage {figures['coverage']:.0%}")
    for failure in result.failed:
        print(f"failed: {failure['recording']}: {failure['reason']}")


if __name__ == "__main__":
    main()
