"""Markdown tables, and the numbers in their cells."""

import math

MISSING = "–"


def number(value, digits=2):
    """With so many significant digits. Below 1, a third would be thousandths, and is left out."""
    if not math.isfinite(value):
        return MISSING
    if value == 0:
        return "0"
    rounded = float(f"{value:.{digits if abs(value) >= 1 else min(digits, 2)}g}")
    digits = digits if abs(rounded) >= 1 else min(digits, 2)
    decimals = digits - 1 - math.floor(math.log10(abs(rounded)))
    return f"{rounded:,.{max(decimals, 0)}f}".replace("-", "−")


def power(value, digits=2):
    """An error or a tolerance, such as 1.3e-9."""
    return f"{value:.{digits - 1}e}".replace("e-0", "e-") if math.isfinite(value) else MISSING


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(*cells):
    """Begin a Markdown table."""
    print()
    row(*cells)
    print("|---" * len(cells) + "|", flush=True)
