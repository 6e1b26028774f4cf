"""Measure a video, or score a dataset, with a video network of your own. No weights are shipped.

python scripts/video_network.py clip.mp4 --checkpoint physnet.pt
python scripts/video_network.py DATASET --checkpoint physnet.pt --evaluate

The checkpoint is the `state_dict` of the class below. For other weights, put their class in its place, with
the `inputs` and the `output` that they were trained on.
"""

import argparse

import torch
from torch import Tensor, nn

import rppg_torch
from rppg_torch.methods import VideoNetwork


class PhysNet(nn.Module):
    """A 3D CNN with an encoder and a decoder in time, shaped after Yu, Li and Zhao 2019."""

    def __init__(self, width: int = 64) -> None:
        super().__init__()

        def block(convolution: nn.Conv3d | nn.ConvTranspose3d) -> nn.Module:
            return nn.Sequential(convolution, nn.BatchNorm3d(convolution.out_channels), nn.ReLU())

        def stage(inputs: int, pool: tuple[int, int, int]) -> nn.Module:
            convolutions = (nn.Conv3d(channels, width, 3, padding=1) for channels in (inputs, width))
            return nn.Sequential(nn.MaxPool3d(pool), *map(block, convolutions))

        self.encoder = nn.Sequential(
            block(nn.Conv3d(3, width // 4, (1, 5, 5), padding=(0, 2, 2))),
            stage(width // 4, (1, 2, 2)),
            stage(width, (2, 2, 2)),
            stage(width, (2, 2, 2)),
            stage(width, (1, 2, 2)),
        )
        self.decoder = nn.Sequential(
            *(block(nn.ConvTranspose3d(width, width, (4, 1, 1), (2, 1, 1), (1, 0, 0))) for _ in range(2))
        )
        self.head = nn.Conv1d(width, 1, 1)

    def forward(self, differences: Tensor) -> Tensor:
        """From `(batch, 3, time, size, size)` to the BVP's derivative, `(batch, 1, time)`."""
        return self.head(self.decoder(self.encoder(differences)).mean((-2, -1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("input", help="a video, or a dataset's folder")
    parser.add_argument("--checkpoint", required=True, help="a state_dict, saved by torch.save")
    parser.add_argument("--evaluate", action="store_true", help="score it beside joint and pos")
    parser.add_argument("--width", type=int, default=64, help="the network's channels")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    arguments = parser.parse_args()

    module = PhysNet(arguments.width)
    module.load_state_dict(torch.load(arguments.checkpoint, map_location="cpu", weights_only=True))
    network = VideoNetwork(module, size=72, frames=128, inputs="differences", output="derivative")

    if arguments.evaluate:
        methods = {"physnet": network, "joint": "joint", "pos": "pos"}
        print(rppg_torch.evaluate(arguments.input, methods=methods, accelerator=arguments.device))
    else:
        result = rppg_torch.fit(arguments.input, method=network, device=arguments.device)
        print(f"{result.rate_bpm:.1f} bpm" if result.rate_bpm else result.reason or result.faces[0].reason)


if __name__ == "__main__":
    main()
