"""The library's advice, reworded for the command line."""

import ast
import re
import shlex
from collections.abc import Mapping, Sequence
from contextlib import suppress

_WITH_VALUE = "decimal|price_column|rates|draws|tune|target_accept|max_spread|per_expiry|every"
_WITH_VALUE += "|underlying|encoding|timezone|splits|returns|delta_convention|atm_convention"
_TEXT = r"""(?:'(?:[^'\\\n]|\\.)*'|"(?:[^"\\\n]|\\.)*")"""
_PAIR = rf"'(\w+)': ({_TEXT}|[^,{{}}\s]+)"
_ARGUMENT = re.compile(
    rf"\b(?P<mapping>columns|supply|units|sheet)=\{{(?P<pairs>{_PAIR}(?:, {_PAIR})*)\}}"
    rf"|\b(?P<name>{_WITH_VALUE})="
)
_PHRASES = {
    "Widen that filter, or switch it off with None": "Widen its flag, as --days 0 9999 does",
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
    return _ARGUMENT.sub(_as_flag, message)


def _as_flag(found: re.Match[str]) -> str:
    if found["name"]:
        return f"--{found['name'].replace('_', '-')} "
    pairs = {name: _unquoted(value) for name, value in re.findall(_PAIR, found["pairs"])}
    return shlex.join(_words({found["mapping"]: pairs}))


def _unquoted(value: str) -> str:
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(value) if value[0] in "'\"" else value
    return value


def _words(arguments: Mapping[str, str | Mapping[str, str]]) -> list[str]:
    words = []
    for name, given in arguments.items():
        flag = f"--{name.replace('_', '-')}"
        if isinstance(given, str):
            words += [f"{flag}={given}"] if given.startswith("-") else [flag, given]
        else:
            words += [word for pair in given.items() for word in (flag, "=".join(pair))]
    return words


def mended_command(argv: Sequence[str], fix: Mapping[str, str | Mapping[str, str]]) -> str:
    """The user's command with further arguments of `read_market`, quoted for a shell."""
    return shlex.join(["svzoo", *argv, *_words(fix)])
