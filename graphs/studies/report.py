"""What a study found, as it is printed and stored."""

from __future__ import annotations

import dataclasses
import json
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from studies.drawing import save

FORMAT_VERSION = 1


@dataclasses.dataclass
class Report:
    study: str
    quick: bool
    rows: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    findings: list[dict[str, str]] = dataclasses.field(default_factory=list)

    def add(self, **row: Any) -> None:
        self.rows.append(row)

    def agrees(self, claim: str, holds: Any, numbers: str) -> None:
        """Check one of the paper's findings."""
        self._record("agrees" if holds else "FAILED", claim, numbers)

    def differs(self, claim: str, holds: Any, numbers: str) -> None:
        """Check a finding of ours that is not the paper's."""
        self._record("differs" if holds else "FAILED", claim, numbers)

    def timed(self, claim: str, numbers: str) -> None:
        """Report a timing. It depends on the machine, so it cannot fail."""
        self._record("timed", claim, numbers)

    def _record(self, verdict: str, claim: str, numbers: str) -> None:
        self.findings.append({"verdict": verdict, "claim": claim, "numbers": numbers})
        print(f"   {verdict:8}{claim}: {numbers}", flush=True)

    @property
    def failed(self) -> bool:
        return any(finding["verdict"] == "FAILED" for finding in self.findings)

    def write(self, figure: Figure, folder: Path) -> None:
        save(figure, folder / f"{self.study}.png")
        data = {"format_version": FORMAT_VERSION} | vars(self)
        (folder / f"{self.study}.json").write_text(json.dumps(data, default=lambda array: array.tolist()))


def listed(numbers: Any, form: str = ".2f") -> str:
    return ", ".join(format(number, form) for number in numbers)
