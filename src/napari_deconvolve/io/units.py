"""Numbers and lengths as files spell them."""

import math
from typing import Any

_MICROMETRES = {
    **dict.fromkeys(("um", "µm", "μm", "\\u00b5m", "micron", "micrometer"), 1.0),
    **dict.fromkeys(("å", "\\u00c5", "angstrom"), 1e-4),
    **{"pm": 1e-6, "nm": 1e-3, "mm": 1e3, "cm": 1e4, "m": 1e6, "inch": 25400.0},
    **{"picometer": 1e-6, "nanometer": 1e-3, "millimeter": 1e3, "centimeter": 1e4, "meter": 1e6},
}


def number(value: Any) -> float | None:
    """A finite number, also from text; otherwise None."""
    try:
        found = float(value)
    except (TypeError, ValueError):
        return None
    return found if math.isfinite(found) and not isinstance(value, bool) else None


def positive(value: Any) -> float | None:
    return found if (found := number(value)) and found > 0 else None


def micrometres(value: Any, unit: Any) -> float | None:
    """A length in micrometres; None unless it is positive and its unit is a length."""
    name = str(unit).strip().lower().replace("metre", "meter")
    factor = _MICROMETRES.get(name.removesuffix("s") if len(name) > 3 else name)
    return float(f"{length * factor:.15g}") if (length := positive(value)) and factor else None
