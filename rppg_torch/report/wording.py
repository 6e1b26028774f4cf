"""The sentences of a methods paragraph, each made from the settings that were used."""

from collections.abc import Iterable, Mapping
from typing import Any

from rppg_torch.face import FRONT_ENDS
from rppg_torch.methods import METHODS
from rppg_torch.report import citations
from rppg_torch.result import Result
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers import READERS
from rppg_torch.vitals.variability import LEAST_S, LEAST_SPECTRAL_S

VARIABILITY = (
    "Pulse rate variability was inferred from the normal intervals between trusted beats, allowing for the "
    f"error in each beat's time: SDNN and RMSSD, with 95 % intervals, from at least {LEAST_S:g} s of them, "
    f"and LF and HF power from at least {LEAST_SPECTRAL_S:g} s ({citations.TASK_FORCE})."
)
BREATHING = (
    f"The breathing rate was estimated from its modulation of the pulse (after {citations.BREATHING})."
)
WITHHOLDING = "A window's rate was withheld unless the evidence for a pulse at that rate was sufficient."

_LIBRARIES = {
    "python": "Python",
    "torch": "PyTorch",
    "numpy": "NumPy",
    "scipy": "SciPy",
    "av": "PyAV",
    "cv2": "OpenCV",
}


def software(versions: Mapping[str, str]) -> str:
    """`rppg-torch` and its version, with those of the libraries among `versions`."""
    libraries = ", ".join(
        f"{title} {versions[name]}" for name, title in _LIBRARIES.items() if name in versions
    )
    return f"rppg-torch {versions['rppg-torch']}" + f" ({libraries})" * bool(libraries)


def front_end(name: str, options: Mapping[str, Any] | None = None) -> str:
    if name == "table":
        return "taken as mean colours from a table"
    done = "cropped from each frame, and averaged to judge the signal," if name == "crop" else "averaged"
    return f"{done} with the {_part(name, 'front end', _source(FRONT_ENDS, name), options)}"


def method(settings: Mapping[str, Any], source: str | None = None) -> str:
    """`source` is that of a module, which may be a user's own."""
    source = _source(METHODS, settings["method"]) if source is None else source
    options = _of_module(settings["module"]) if "module" in settings else settings.get("method_options")
    return _part(settings["method"], "method", source, options)


def _of_module(record: Mapping[str, Any]) -> dict[str, Any]:
    terms = {f"the term “{name}”": _of_term(term) for name, term in record["changed_terms"].items()}
    weights = {"SHA-256 of its weights": record["weights_sha256"][:12]} if record["weights_sha256"] else {}
    return {"class": record["class"], **record["options"], **terms, **weights}


def _of_term(term: Mapping[str, Any]) -> str:
    if term["change"] == "deleted":
        return "none"
    return f"{term['class'].rpartition('.')[2]} with a weight of {term.get('weight')}"


def reader(settings: Mapping[str, Any]) -> str:
    name = settings["reader"]
    return _part(name, "reader", _source(READERS, name), settings.get("reader_options"))


def estimation(settings: Mapping[str, Any], source: str | None = None) -> str:
    """From the colours to each window's rate."""
    low_bpm, high_bpm = settings.get("band_bpm") or BAND_BPM
    return (
        f"The blood volume pulse was recovered with the {method(settings, source)}. Heart rate was read with "
        f"the {reader(settings)}, from {low_bpm:g} to {high_bpm:g} bpm, in windows of "
        f"{settings['window_s']:g} s every {settings['hop_s']:g} s. {WITHHOLDING}"
    )


def with_references(sentences: Iterable[str]) -> str:
    """The paragraph, and after a blank line each work that it cites, on a line of its own."""
    paragraph = " ".join(filter(None, sentences))
    return "\n".join([paragraph, "", *citations.references_in(paragraph)]).strip()


def describe_fit(result: Result) -> str | None:
    """`None` for a result with no face, or whose settings are not those of a fit."""
    settings, faces = result.settings, result.faces
    if not faces or not all(
        settings.get(name) for name in ("method", "regions", "reader", "window_s", "hop_s")
    ):
        return None
    return with_references(
        [
            f"Heart rate was measured by remote photoplethysmography, with rppg-torch {result.version}.",
            f"The skin's colours were {front_end(settings['regions'], settings.get('regions_options'))}.",
            estimation(settings),
            "The recording's rate is the mean of its trusted windows.",
            VARIABILITY * any(face.variability.sdnn_ms is not None for face in faces),
            BREATHING * any(face.breathing_per_min is not None for face in faces),
        ]
    )


def _source(known: Mapping[str, Any], name: str) -> str:
    return known[name].source if name in known else ""


def _part(name: str, kind: str, source: str, options: Mapping[str, Any] | None) -> str:
    """Such as `“pos” method (Wang et al. 2017; with window_s = 2)`."""
    source = source.replace("This project", "rppg-torch's own") or "the user's own"
    changed = ", ".join(f"{key} = {value}" for key, value in (options or {}).items())
    return f"“{name}” {kind} ({source}{f'; with {changed}' if changed else ''})"
