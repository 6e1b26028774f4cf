"""The `rppg-torch` command. Each command imports its work only when it runs, so `--help` is quick."""

from rppg_torch.cli._app import main

__all__ = ["main"]
