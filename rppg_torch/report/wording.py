"""The sentences that the methods paragraphs of `fit`, `measure` and `evaluate` share, and their references.

Each sentence is made from what a run did, so a paragraph names nothing that was not used.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from rppg_torch.face import FRONT_ENDS
from rppg_torch.methods import METHODS
from rppg_torch.report.folders import FolderNames
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers import READERS
from rppg_torch.vitals.variability import LEAST_S, LEAST_SPECTRAL_S

SHORT = "A recording that was shorter than a window counted as one."

_LIBRARIES = {
    "python": "Python",
    "torch": "PyTorch",
    "numpy": "NumPy",
    "scipy": "SciPy",
    "av": "PyAV",
    "cv2": "OpenCV",
}
_DETECTORS = {"mtcnn": "MTCNN (Zhang, Zhang, Li and Qiao 2016)", "cascade": "scikit-image's boosted cascade"}
_SUBJECTS = {
    "face": "the face was found by {detector}, and tracked",
    "skin": "a patch of bare skin showed a pulse, and was measured in place of a face",
    "frame": "the whole frame showed a pulse, and was measured in place of a face",
}
# By the keys of `Traces.describe`: what was done, and how to give its value where all recordings share one.
_STEPS = {
    "track": ("the video track was specified", " (number {})"),
    "fps": ("the frame rate was specified", " ({:g} a second)"),
    "timestamps": ("each frame's time was given", ""),
    "start": ("only the part after a given start was analysed", " ({:g} s)"),
    "end": ("only the part up to a given end was analysed", " ({:g} s)"),
    "face": ("the person to measure was specified", " ({})"),
    "roi": ("the region to measure was given", " ({})"),
    "mask": ("the skin was given as a mask", ""),
    "landmarks": ("the face was followed by another tool's landmarks", ""),
    "regressors": ("further signals were given as regressors of noise", " ({})"),
}
_TBME = "IEEE Transactions on Biomedical Engineering"
_REFERENCES = {
    "Álvarez Casado": "Álvarez Casado, C. and Bordallo López, M. (2023). Face2PPG: an unsupervised pipeline "
    "for blood volume pulse extraction from faces. IEEE Journal of Biomedical and Health Informatics 27(11), "
    "5530-5541.",
    "de Haan and Jeanne": "de Haan, G. and Jeanne, V. (2013). Robust pulse rate from chrominance-based rPPG. "
    f"{_TBME} 60(10), 2878-2886.",
    "de Haan and van Leest": "de Haan, G. and van Leest, A. (2014). Improved motion robustness of remote-PPG "
    "by using the blood volume pulse signature. Physiological Measurement 35(9), 1913.",
    "Jiang": "Jiang, W. J., Gao, S. C., Wittek, P. and Zhao, L. (2014). Real-time quantifying heart beat "
    "rate from facial video recording on a smart phone using Kalman filters. IEEE 16th International "
    "Conference on e-Health Networking, Applications and Services (Healthcom). "
    "doi:10.1109/HealthCom.2014.7001875.",
    "Karlen": "Karlen, W., Raman, S., Ansermino, J. M. and Dumont, G. A. (2013). Multiparameter respiratory "
    f"rate estimation from the photoplethysmogram. {_TBME} 60(7), 1946-1953.",
    "Kumar": "Kumar, M., Veeraraghavan, A. and Sabharwal, A. (2015). DistancePPG: robust non-contact vital "
    "signs monitoring using a camera. Biomedical Optics Express 6(5), 1565-1588.",
    "Mohamed-Ahmed": "Mohamed-Ahmed, Y. (2020). Non-contact heart rate estimation from video. Computer "
    "Science Tripos, Part II, Gonville and Caius College.",
    "Pilz": "Pilz, C. S., Zaunseder, S., Krajewski, J. and Blazek, V. (2018). Local group invariance for "
    "heart rate estimation from face videos in the wild. CVPR Workshops, 1254-1262.",
    "Poh": "Poh, M.-Z., McDuff, D. J. and Picard, R. W. (2011). Advancements in noncontact, multiparameter "
    f"physiological measurements using a webcam. {_TBME} 58(1), 7-11.",
    "Ruben": "Ruben, N. E. (2015). Remote heart rate estimation using consumer-grade cameras. MSc report, "
    "Utah State University.",
    "Task Force": "Task Force of the European Society of Cardiology and the North American Society of Pacing "
    "and Electrophysiology (1996). Heart rate variability: standards of measurement, physiological "
    "interpretation and clinical use. Circulation 93(5), 1043-1065.",
    "van der Kooij": "van der Kooij, K. M. and Naber, M. (2019). An open-source remote heart rate imaging "
    "method with practical apparatus and algorithms. Behavior Research Methods.",
    "Verkruysse": "Verkruysse, W., Svaasand, L. O. and Nelson, J. S. (2008). Remote plethysmographic imaging "
    "using ambient light. Optics Express 16(26), 21434-21445.",
    "Wang, den Brinker": "Wang, W., den Brinker, A. C., Stuijk, S. and de Haan, G. (2017). Algorithmic "
    f"principles of remote PPG. {_TBME} 64(7), 1479-1491.",
    "Wang, Stuijk": "Wang, W., Stuijk, S. and de Haan, G. (2016). A novel algorithm for remote "
    f"photoplethysmography: spatial subspace rotation. {_TBME} 63(9), 1974-1984.",
    "Zhang, Zhang": "Zhang, K., Zhang, Z., Li, Z. and Qiao, Y. (2016). Joint face detection and alignment "
    "using multitask cascaded convolutional networks. IEEE Signal Processing Letters 23(10).",
}


def software(versions: Mapping[str, str]) -> str:
    """`rppg-torch` and its version, with those of the libraries among `versions`."""
    libraries = ", ".join(
        f"{title} {versions[name]}" for name, title in _LIBRARIES.items() if name in versions
    )
    return f"rppg-torch {versions['rppg-torch']}" + f" ({libraries})" * bool(libraries)


def extraction(recordings: Sequence[Sequence[Mapping[str, Any]]]) -> Iterator[str]:
    """How the colours were come by. Each recording has a `Traces.describe` for each of its front ends."""
    clauses: dict[str, set[int]] = defaultdict(set)
    described = [(index, one) for index, several in enumerate(recordings) for one in several]
    for key, (words, detail) in _STEPS.items():
        values = [one[key] for _, one in described if key in one]
        if values and values[0] is not True and all(value == values[0] for value in values):
            words += detail.format(_plain(values[0]))
        clauses[words] = {index for index, one in described if key in one}
    for index, one in described:
        if "subject" in one:
            detector = _DETECTORS.get(one["options"].get("detector", "mtcnn"), "the user's own detector")
            clauses[_SUBJECTS[one["subject"]].format(detector=detector)].add(index)
    for index, one in described:
        clauses[f"the skin's colours were {_front_end(one['regions'], one.get('options'))}"].add(index)
    return (in_some(words, len(which), len(recordings)) for words, which in clauses.items())


def in_some(clause: str, count: int, total: int) -> str:
    """A sentence that says for how many recordings a clause holds, unless for all. Empty if for none."""
    if not count:
        return ""
    return f"{clause[0].upper()}{clause[1:]}." if count == total else f"In {recordings(count)}, {clause}."


def recordings(count: int) -> str:
    return f"{count} recording{'s' * (count != 1)}"


def estimation(settings: Mapping[str, Any], source: str | None = None) -> str:
    """From the colours to each window's rate."""
    low_bpm, high_bpm = settings.get("band_bpm") or BAND_BPM
    is_given = settings["method"] == "pulse" and "module" not in settings
    recovery = (
        "" if is_given else f"The blood volume pulse was recovered with the {method(settings, source)}. "
    )
    return (
        f"{recovery}Heart rate was read with "
        f"the {reader(settings)}, from {low_bpm:g} to {high_bpm:g} bpm, in windows of "
        f"{settings['window_s']:g} s every {settings['hop_s']:g} s. A window's rate was withheld unless the "
        "evidence for a pulse at that rate was sufficient."
    )


def method(settings: Mapping[str, Any], source: str | None = None) -> str:
    """`source` is that of a module, which may be a user's own."""
    source = _source(METHODS, settings["method"]) if source is None else source
    options = _of_module(settings["module"]) if "module" in settings else settings.get("method_options")
    return _part(settings["method"], "method", source, options)


def reader(settings: Mapping[str, Any]) -> str:
    name = settings["reader"]
    return _part(name, "reader", _source(READERS, name), settings.get("reader_options"))


def events(count: int) -> str:
    """Empty if there were none."""
    return bool(count) * (
        f"One fit of the whole recording was cut into its events ({count} in all). An event's heart rate is "
        "the number of intervals between its trusted beats over the time that they took."
    )


def edits(n_edits: int, n_edited: int = 1, total: int = 1) -> str:
    """Empty if there were none. `n_edited` of the `total` recordings have some."""
    clause = (
        f"beats were removed, added or struck out by hand ({n_edits} correction{'s' * (n_edits > 1)} in "
        "all), and the measures were made anew from the corrected beats"
    )
    return in_some(clause, n_edited, total) if n_edits else ""


def trends(trend_s: tuple[float, float] | None) -> str:
    """Empty if no recording was as long as a span."""
    return "Trends were measured in spans of {:g} s every {:g} s.".format(*trend_s) if trend_s else ""


def vitals(measures: Iterable[Mapping[str, Any]]) -> Iterator[str]:
    """Of those among HRV and breathing that some recording or event has a value for."""
    given = {name for one in measures for name, value in one.items() if value is not None}
    if "sdnn_ms" in given:
        yield (
            "SDNN and RMSSD of the pulse, as the Task Force of the ESC and NASPE (1996) defines them, were "
            "inferred with 95 % intervals from the normal intervals between trusted beats, allowing for the "
            f"error in each beat's time. They were given from {LEAST_S:g} s of intervals, which is this "
            "software's minimum, and shorter than the standard's five minutes. SDNN grows with the length "
            "of a recording, so it can be compared only between equal lengths."
        )
    if "lf_ms2" in given:
        yield f"LF and HF power were given from {LEAST_SPECTRAL_S:g} s."
    if "breathing_per_min" in given:
        yield "The breathing rate was estimated from its modulation of the pulse (after Karlen et al. 2013)."


def with_references(sentences: Iterable[str]) -> str:
    """The paragraph, and after a blank line each work that it cites, on a line of its own."""
    paragraph = FolderNames().hide(" ".join(filter(None, sentences)))
    return "\n".join([paragraph, "", *references_in(paragraph)]).strip()


def references_in(text: str) -> list[str]:
    """The works that a text cites by their first author and their year, in the order of their authors."""
    years = {name: re.findall(r"\((\d{4})\)", full)[0] for name, full in _REFERENCES.items()}
    return [
        full for name, full in _REFERENCES.items() if re.search(rf"\b{name}\b[^\d;)]*{years[name]}", text)
    ]


def _front_end(name: str, options: Mapping[str, Any] | None) -> str:
    if name == "table":
        return "taken as mean colours from a table"
    done = "cropped from each frame, and averaged to judge the signal," if name == "crop" else "averaged"
    return f"{done} with the {_part(name, 'front end', _source(FRONT_ENDS, name), options)}"


def _of_module(record: Mapping[str, Any]) -> dict[str, Any]:
    terms = {f"the term “{name}”": _of_term(term) for name, term in record["changed_terms"].items()}
    weights = {"SHA-256 of its weights": record["weights_sha256"][:12]} if record["weights_sha256"] else {}
    return {"class": record["class"], **record["options"], **terms, **weights}


def _of_term(term: Mapping[str, Any]) -> str:
    if term["change"] == "deleted":
        return "none"
    return f"{term['class'].rpartition('.')[2]} with a weight of {term.get('weight')}"


def _source(known: Mapping[str, Any], name: str) -> str:
    return known[name].source if name in known else ""


def _part(name: str, kind: str, source: str, options: Mapping[str, Any] | None) -> str:
    """Such as `“pos” method (Wang et al. 2017; with window_s = 2)`."""
    source = source.replace("This project", "rppg-torch's own") or "the user's own"
    changed = ", ".join(f"{key} = {value}" for key, value in (options or {}).items())
    return f"“{name}” {kind} ({source}{f'; with {changed}' if changed else ''})"


def _plain(value: Any) -> Any:
    return ", ".join(f"{number:g}" for number in value) if isinstance(value, list) else value
