"""Fill a report's template, so that a user's text stays text and names no folder outside the dataset."""

from functools import cache
from pathlib import Path
from typing import Any

import jinja2
from jinja2.runtime import Context
from markupsafe import Markup

from rppg_torch._version import __version__
from rppg_torch.report.folders import FolderNames
from rppg_torch.result.status import STATUSES


def render_page(template: str, folders: FolderNames, *, title: str, **context: Any) -> str:
    """Fill a template, named by its path within the package.

    A template extends `report/templates/base.html` and fills its `content` block. Whatever it prints has its
    paths rewritten by `folders`, and is escaped. A link must be marked as finished, by the filter `e`.
    """
    return _environment().get_template(template).render(title=title, folders=folders, **context)


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parents[1]),
        autoescape=True,
        finalize=_without_folders,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = _number
    environment.globals |= {"version": __version__, "statuses": STATUSES}
    return environment


@jinja2.pass_context
def _without_folders(context: Context, value: Any) -> Any:
    return value if isinstance(value, Markup) else context["folders"].hide(value)


def _number(value: float | None, digits: int = 1) -> str:
    return "\N{EN DASH}" if value is None or value != value else f"{value:.{digits}f}"
