"""A video network that is small enough to train on a CPU, and how to name one on the command line.

rppg-torch simulate --out dataset --subjects 12
rppg-torch train dataset --method scripts/small_network.py:make --out small.npz
rppg-torch evaluate dataset --methods scripts/small_network.py:make@small.npz,pos
"""

from torch import Tensor, nn

from rppg_torch.methods import VideoNetwork


class SmallNetwork(nn.Module):
    """Weighs the pixels by how the face looks, mixes their changes of colour, and filters that in time."""

    def __init__(self, width: int = 8) -> None:
        super().__init__()
        self.attention = nn.Sequential(
            nn.Conv2d(3, width, 3, padding=1), nn.Tanh(), nn.Conv2d(width, width, 1)
        )
        self.colour = nn.Conv3d(3, width, 1, bias=False)
        self.time = nn.Sequential(
            nn.InstanceNorm1d(width),
            nn.Conv1d(width, width, 5, padding=2),
            nn.Tanh(),
            nn.Conv1d(width, 1, 5, padding=2),
        )

    def forward(self, clip: Tensor) -> Tensor:
        """From differences and frames, three channels each, to the BVP's derivative, `(batch, 1, time)`."""
        changes, frames = clip.chunk(2, dim=1)
        weights = self.attention(frames.mean(2)).flatten(-2).softmax(-1)
        return self.time((self.colour(changes).flatten(-2) @ weights[..., None])[..., 0])


def make() -> VideoNetwork:
    inputs = ("differences", "standardised")
    return VideoNetwork(SmallNetwork(), size=16, frames=64, inputs=inputs, output="derivative")
