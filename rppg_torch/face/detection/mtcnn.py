"""The MTCNN face detector (Zhang, Zhang, Li and Qiao 2016): a cascade of three small networks."""

import cv2
import numpy as np
import torch

from rppg_torch.face.detection.detector import Detection
from rppg_torch.face.detection.mtcnn_networks import load_network

_CELL_PX = 12  # the first network sees a window this wide, every second pixel
_PYRAMID_STEP = 0.709
_MIN_PROPOSAL, _MIN_REFINED, _MIN_FINAL = 0.6, 0.7, 0.9
_MAX_PROPOSALS, _MAX_REFINED = 128, 32


def detect_mtcnn(rgb: np.ndarray, min_face_px: float) -> list[Detection]:
    """Find faces and their five landmarks in `(height, width, 3)` uint8, the surest first."""
    boxes, score = _propose(rgb, min_face_px)
    boxes = _square(boxes[_suppress(boxes, score, 0.5, _MAX_PROPOSALS)])
    boxes, score, _ = _refine(rgb, boxes, "rnet", 24, _MIN_REFINED)
    boxes = _square(boxes[_suppress(boxes, score, 0.5, _MAX_REFINED)])
    boxes, score, landmarks = _refine(rgb, boxes, "onet", 48, _MIN_FINAL)
    return [
        Detection(
            (*boxes[index, :2].tolist(), *_size(boxes)[index].tolist()), landmarks[index], float(score[index])
        )
        for index in _suppress(boxes, score, 0.3, _MAX_REFINED)
    ]


def _run(name: str, pictures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with torch.no_grad():
        score, shifts = load_network(name)(torch.from_numpy(pictures).float())
    return score.float().numpy(), shifts.float().numpy()


def _propose(rgb: np.ndarray, min_face_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Scan a pyramid. Boxes are `(face, 4)`: left, top, right and bottom."""
    boxes, scores = [np.empty((0, 4))], [np.empty(0)]
    full_size = np.array(rgb.shape[1::-1])
    scale, level = _CELL_PX / min_face_px, rgb
    while min(size := (full_size * scale).round().astype(int)) >= _CELL_PX:
        level = cv2.resize(
            level, size.tolist(), interpolation=cv2.INTER_AREA if level is rgb else cv2.INTER_LINEAR
        )
        score, shifts = (output[0] for output in _run("pnet", level[None]))
        rows, columns = found = np.nonzero(score > _MIN_PROPOSAL)
        corner = 2 * np.stack([columns, rows], 1)
        window = np.hstack([corner, corner + _CELL_PX])
        boxes.append((window + _CELL_PX * shifts[found]) * np.tile(full_size / size, 2))
        scores.append(score[found])
        scale *= _PYRAMID_STEP
    return np.concatenate(boxes), np.concatenate(scores)


def _refine(
    rgb: np.ndarray, boxes: np.ndarray, name: str, side: int, min_score: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Score the crop of each square box. Returns the better boxes, their scores and any landmarks."""
    if not len(boxes):
        return boxes, np.empty(0), np.empty((0, 5, 2))
    crops = np.stack([_crop(rgb, box, side) for box in boxes])
    score, shifts = (output[:, 0, 0] for output in _run(name, crops))
    boxes, shifts, score = (part[score > min_score] for part in (boxes, shifts, score))
    size = _size(boxes)
    landmarks = shifts[:, 4:].reshape(len(boxes), 2, shifts.shape[1] // 2 - 2).swapaxes(1, 2)
    return boxes + shifts[:, :4] * np.tile(size, 2), score, boxes[:, None, :2] + landmarks * size[:, None]


def _crop(rgb: np.ndarray, box: np.ndarray, side: int) -> np.ndarray:
    left, top, right, bottom = box.tolist()
    width = max(round(right - left), 1)
    crop = cv2.getRectSubPix(rgb, (width, width), ((left + right - 1) / 2, (top + bottom - 1) / 2))
    return cv2.resize(crop, (side, side), interpolation=cv2.INTER_AREA if width > side else cv2.INTER_LINEAR)


def _size(boxes: np.ndarray) -> np.ndarray:
    return boxes[:, 2:] - boxes[:, :2]


def _square(boxes: np.ndarray) -> np.ndarray:
    centre, half = (boxes[:, :2] + boxes[:, 2:]) / 2, _size(boxes).max(1, keepdims=True) / 2
    return np.hstack([centre - half, centre + half])


def _suppress(boxes: np.ndarray, score: np.ndarray, max_overlap: float, most: int) -> np.ndarray:
    """Indices of the best boxes, less those whose intersection over union with a better one is large."""
    rectangles = np.hstack([boxes[:, :2], _size(boxes)])
    kept = cv2.dnn.NMSBoxes(rectangles.tolist(), score.tolist(), 0.0, max_overlap)
    return np.array(kept, dtype=np.intp).ravel()[:most]
