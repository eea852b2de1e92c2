"""The library's advice, reworded for the command line."""

import re

_WITH_VALUE = "decimal|price_column|rates|draws|tune|target_accept|max_spread|per_expiry"
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "errors=zoo.Errors(persistent=True)": "--persistent",
    'covariance="diagonal"': "--covariance diagonal",
    'transition="exact"': "--transition exact",
    'transition="euler"': "--transition euler",
}


def as_flags(message: str) -> str:
    """Turn mentions of keyword arguments, such as ``draws=2000``, into flags."""
    for keyword, flag in _PHRASES.items():
        message = message.replace(keyword, flag)
    return re.sub(rf"\b({_WITH_VALUE})=", lambda m: f"--{m[1].replace('_', '-')} ", message)
