"""The library's advice, reworded for the command line."""

import re

_WITH_VALUE = "decimal|price_column|rates|draws|tune|target_accept|max_spread|per_expiry|every"
_WITH_VALUE += "|underlying|encoding|timezone|splits|returns"
_PHRASES = {
    "dayfirst=True": "--dayfirst",
    "dayfirst=False": "--no-dayfirst",
    "american=True": "--american",
    "log_returns=True": "--log-returns",
    "log_returns=False": "--no-log-returns",
    "errors=zoo.Errors(persistent=True)": "--persistent",
    'covariance="diagonal"': "--covariance diagonal",
    'transition="exact"': "--transition exact",
    'transition="euler"': "--transition euler",
}


def as_flags(message: str) -> str:
    """Turn mentions of keyword arguments, such as ``draws=2000``, into flags."""
    for keyword, flag in _PHRASES.items():
        message = message.replace(keyword, flag)
    message = re.sub(
        r"\b(columns|supply|units|sheet)=\{'(\w+)': '?(.*?)'?\}", r"--\1 \2=\3", message
    )
    return re.sub(rf"\b({_WITH_VALUE})=", lambda m: f"--{m[1].replace('_', '-')} ", message)
