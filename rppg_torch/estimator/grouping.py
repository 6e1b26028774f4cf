"""Which recordings can run together."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from rppg_torch._batch import nominal_fps, padded_length
from rppg_torch.traces import Traces

_MOST_PADDING = 8  # recordings whose lengths differ by more than this factor run apart


def groups_of(batch: Sequence[Traces]) -> Iterator[list[Traces]]:
    """Each shares a `nominal_fps`."""
    by_fps: dict[int, list[list[Traces]]] = defaultdict(list)
    for traces in sorted(batch, key=padded_length):
        groups = by_fps[nominal_fps(traces)]
        if not groups or padded_length(traces) > _MOST_PADDING * padded_length(groups[-1][0]):
            groups.append([])
        groups[-1].append(traces)
    return (group for groups in by_fps.values() for group in groups)
