"""Numbers rounded to their error bars."""

import math


def with_error(value: float, sigma: float | None, unit: str = "") -> str:
    """`5.618 ± 0.012 s`: two digits of σ, and the value to the same place."""
    if sigma is None or not (math.isfinite(sigma) and sigma > 0 and math.isfinite(value)):
        return f"{value:.4g} {unit}".strip().replace("-", "−", value < 0)
    sigma = max(sigma, 1e-12 * abs(value))
    place = math.floor(math.log10(float(f"{sigma:.1e}"))) - 1
    if (place < -7 and abs(value) < 1e-3) or place > 4:
        power = math.floor(math.log10(max(abs(value), sigma)))
        digits = max(power - place, 0)
        text = f"({value / 10**power:.{digits}f} ± {sigma / 10**power:.{digits}f})e{power}"
    else:
        digits = max(-place, 0)
        text = f"{round(value, -place) + 0.0:.{digits}f} ± {round(sigma, -place):.{digits}f}"
    return f"{text.replace('-', '−')} {unit}".strip()
