"""Fill a page's template, so that a user's text stays text and names no folder outside the dataset.

The browser draws the figures of a recording or a study, by Plotly's script and our own in `scripts`. A page
may run those two and no other, and may fetch nothing.
"""

import base64
import hashlib
import json
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jinja2
from jinja2.runtime import Context
from markupsafe import Markup

from rppg_torch._version import __version__
from rppg_torch.report.folders import FolderNames
from rppg_torch.report.terms import TERMS
from rppg_torch.result.status import STATUSES

PLOTLY = "plotly.min.js"
"""The name of the copy of Plotly's script that the pages of a study share."""

_OWN_SCRIPTS = ("charts", "rows", "edits", "timeline", "pictures", "conditions", "start")


def render_page(
    template: str, folders: FolderNames, *, title: str, plotly: str | None = None, **context: Any
) -> str:
    """Fill a template, named by its path within the package.

    A template extends `report/templates/base.html` and fills its `content` block. Whatever it prints has its
    paths rewritten by `folders`, and is escaped. A link must be marked as finished, by the filter `e`.

    Args:
        plotly: For a page with plots: `inline`, or the link to a shared copy of `plotly_script`.
    """
    return (
        _environment().get_template(template).render(title=title, folders=folders, plotly=plotly, **context)
    )


@cache
def plotly_script() -> Markup:
    """As the package ships it. Plotly's Python is never imported."""
    spec = find_spec("plotly")
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError("The reports need the package plotly. Run `pip install plotly`.")
    return Markup(Path(spec.origin).with_name("package_data").joinpath(PLOTLY).read_text(encoding="utf-8"))


@cache
def script_hashes(*, with_plotly: bool = True) -> Markup:
    """What a content security policy must allow for a page's inline scripts to run."""
    scripts = [_own_script(), *([plotly_script()] if with_plotly else [])]
    digests = (base64.b64encode(hashlib.sha256(script.encode()).digest()).decode() for script in scripts)
    return Markup(" ".join(f"'sha256-{digest}'" for digest in digests))


@cache
def _own_script() -> Markup:
    folder = Path(__file__).with_name("scripts")
    return Markup("\n".join((folder / f"{name}.js").read_text(encoding="utf-8") for name in _OWN_SCRIPTS))


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parents[1]),
        autoescape=True,
        auto_reload=False,
        finalize=_without_folders,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": _number, "script_data": _script_data}
    environment.globals |= {"version": __version__, "statuses": STATUSES, "terms": TERMS}
    environment.globals |= {
        "own_script": _own_script,
        "plotly_script": plotly_script,
        "script_hashes": script_hashes,
    }
    return environment


@jinja2.pass_context
def _without_folders(context: Context, value: Any) -> Any:
    return value if isinstance(value, Markup | int | float) else context["folders"].hide(value)


def _number(value: float | None, digits: int = 1) -> Markup:
    return Markup("\N{EN DASH}" if value is None or value != value else f"{value:.{digits}f}")


def _script_data(data: Any) -> Markup:
    """JSON in which no text can end its element. Its maker must have hidden the folders in its texts."""
    return Markup(json.dumps(data, allow_nan=False, separators=(",", ":")).replace("<", r"\u003c"))
