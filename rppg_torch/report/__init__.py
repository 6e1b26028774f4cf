"""Self-contained HTML reports."""

from rppg_torch.report.fit_report import render_report, write_report

__all__ = ["render_report", "write_report"]
