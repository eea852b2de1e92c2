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
    "errors=zoo.Errors(student_t=True)": "--error-law student_t",
    'errors="surface"': "--errors surface",
    'returns="student_t"': "--return-law student_t",
    'zoo.svj(data, preset="market")': "svzoo fit svj --preset market",
    'priors={"lam_sigma": "free"}': "--free lam_sigma",
    "the jumps of zoo.svj": "the model svj",
    "zoo.loglinear or zoo.laws.CEV": "the models loglinear and cev",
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
