"""Keep the names of folders out of the reports and tables, which are made to be shared.

A path can get into them by many ways: a setting, a recording's name, a warning, or an exception in a user's
code. So every text passes through `FolderNames.hide` on its way out, which finds the paths in it.
"""

# ruff: noqa: PTH100, PTH111, PTH112 (unlike pathlib, these take any text without raising)
import hashlib
import os
import re
import sys
from collections.abc import Iterable, Mapping
from os.path import abspath, expanduser, isdir, realpath
from pathlib import Path
from typing import Any

_WORD_START = re.compile(r"(?<![\w./\\~\]<-])(?=\S)")
_ROOT = re.compile(r"(?:(?:~|\.\.?|[A-Za-z]:)[/\\]+|/+|\\{2,})(?=[^\s/\\])")  # ~/, ../, C:\, / or \\
_FOLDER_END = re.compile(r"[/\\]+|(?=[\s'\"”)\],;:]|\.(?:\s|$)|$)")
# A name may hold spaces, but it ends where a file's suffix, a clause or a quotation does.
_NAMES = re.compile(r"(?:(?:(?!\.[A-Za-z]\w{0,3}[\s:,;'\"@)]|[.:;'\"] |\s[/\\])[^/\\\n])+[/\\]+)*")
_DOTTED = re.compile(r"(?<![\w./\\-])(?:\w+\.)+(?=\w)")  # the start of a name such as lab.nets.Net
_LONGEST_PATH = 1024  # characters


class FolderNames:
    """Rewrites the paths in a text, so that they name no folder outside a dataset.

    A path inside the dataset is given from the dataset's folder. Any other folder becomes `[folder 3fa2]`,
    where the digits are a hash that tells folders apart.

    Args:
        dataset: The dataset's folder or its manifest, or several such. With none, every folder is hidden.
        names: Those of its recordings. One such as `p01/vid.avi` stays, wherever it counts from.
    """

    def __init__(self, dataset: Iterable[str | os.PathLike[str]] = (), names: Iterable[str] = ()) -> None:
        self._named = {name.rpartition("/")[0] + "/" for name in names}
        paths = [Path(path).expanduser().resolve() for path in dataset]
        self._roots = list(dict.fromkeys(path if path.is_dir() else path.parent for path in paths))

    def hide(self, value: Any) -> Any:
        """`value`, with the paths in all of its text rewritten. Lists and mappings are gone through."""
        if isinstance(value, Mapping):
            return {self.hide(key): self.hide(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [self.hide(item) for item in value]
        if not isinstance(value, str | os.PathLike):
            return value
        if not re.search(r"[/\\]", text := _DOTTED.sub(self._without_package, str(value))):
            return text
        shown, done = "", 0
        for start in (match.start() for match in _WORD_START.finditer(text)):
            if start >= done and (folder := self._leading_folder(text[start : start + _LONGEST_PATH])):
                shown, done = shown + text[done:start] + self._shown(folder), start + len(folder)
        return shown + text[done:]

    def _without_package(self, dotted: re.Match[str]) -> str:
        """A user's package that was imported from the working folder is named after its folders."""
        parts = dotted[0].split(".")
        if parts[0] == "rppg_torch" or parts[0] not in sys.modules or not isdir(parts[0]):
            return dotted[0]
        depth = max(count for count in range(1, len(parts)) if isdir("/".join(parts[:count])))
        return ".".join([self._shown("/".join(parts[:depth])), *parts[depth:]])

    def _leading_folder(self, text: str) -> str:
        """The folders of the path with which `text` starts, if it starts with one.

        The disk is asked first: only it knows where a name with spaces ends, or that `a/b` is a path at all.
        """
        root = _ROOT.match(text)
        end = root.end() if root else 0
        for candidate in (text[: match.end()] for match in _FOLDER_END.finditer(text, end)):
            if re.search(r"[/\\]", candidate) and isdir(expanduser(candidate)):
                end = len(candidate)
            elif candidate.endswith(("/", "\\")):
                break
        if not root and (not end or self._counts_from_dataset(text[:end])):
            return ""
        if text[end - 1] in "/\\" and (missing := _NAMES.match(text, end)):
            end = missing.end()
        return text[:end] if text[:end].strip("/\\") else ""

    def _counts_from_dataset(self, folder: str) -> bool:
        return folder in self._named or any(isdir(root / folder) for root in self._roots)

    def _shown(self, folder: str) -> str:
        slash = "/" * folder.endswith(("/", "\\"))
        path = Path(expanduser(folder))
        is_foreign = os.sep == "/" and re.search(
            r"\\|\b[A-Za-z]:/", folder
        )  # from a manifest made on Windows
        for root in () if is_foreign else self._roots:
            for place in (Path(abspath(path)), Path(realpath(path))):
                if place == root and len(self._roots) == 1:
                    return "" if slash else root.name
                if place.is_relative_to(root):
                    base = root if len(self._roots) == 1 else root.parent
                    return place.relative_to(base).as_posix() + slash
        return f"[folder {hashlib.sha256(os.fsencode(abspath(path))).hexdigest()[:4]}]{slash}"
