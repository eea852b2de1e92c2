"""The library's advice, reworded for the command line."""

import re

_WITH_VALUE = "decimal|price_column|rates|draws|tune|target_accept|max_spread|per_expiry"


def as_flags(message: str) -> str:
    """Turn mentions of keyword arguments, such as ``draws=2000``, into flags."""
    message = message.replace("dayfirst=True", "--dayfirst").replace(
        "dayfirst=False", "--no-dayfirst"
    )
    return re.sub(rf"\b({_WITH_VALUE})=", lambda m: f"--{m[1].replace('_', '-')} ", message)
