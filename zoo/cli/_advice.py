"""The library's advice in terms of the command's flags.

Advice is a mapping of keyword arguments. `Unsettled.fix` holds one. Other messages, and the notes
and cautions of a saved fit, spell theirs as Python does, so Python's parser reads them back.
"""

import ast
import shlex
from collections.abc import Mapping
from contextlib import suppress
from itertools import accumulate
from typing import Any

from zoo.cli._flags import FILES, MODEL, READING, SAMPLER, SELECTION, flag_of

_KEYWORDS = {*FILES, *READING, *SELECTION, *MODEL, *SAMPLER}
# Advice that the command takes in another form than a flag of the same name.
_PHRASES = {
    "Widen that filter, or switch it off with None": "Widen its flag, as --days 0 9999 does",
    "errors=zoo.Errors(persistent=True)": "--persistent",
    "errors=zoo.Errors(student_t=True)": "--error-law student_t",
    'returns="student_t"': "--return-law student_t",
    'zoo.svj(data, preset="market")': "svzoo fit svj --preset market",
    'priors={"lam_sigma": "free"}': "--free lam_sigma",
    "the jumps of zoo.svj": "the model svj",
    "zoo.loglinear or zoo.laws.CEV": "the models loglinear and cev",
}


def words_of(advice: Mapping[str, Any]) -> list[str]:
    """The words of a command line that pass these keyword arguments."""
    words = []
    for name, value in advice.items():
        flag = flag_of(name)
        if isinstance(value, bool):
            words += [flag if value else flag_of(f"no_{name}")]
        elif isinstance(value, Mapping):
            words += [word for key, x in value.items() for word in (flag, f"{key}={_text(x)}")]
        elif isinstance(value, tuple):
            words += [flag, *map(_text, value)]
        else:
            words += [f"{flag}={value}"] if _text(value).startswith("-") else [flag, _text(value)]
    return words


def _text(value: Any) -> str:
    return "..." if value is ... else str(value)


def as_flags(message: str) -> str:
    """Turn mentions of keyword arguments, such as ``draws=2000``, into flags."""
    for phrase, words in _PHRASES.items():
        message = message.replace(phrase, words)
    done = ""
    while "=" in message:
        before, _, message = message.partition("=")
        name = before.rpartition(" ")[2].removeprefix("(")
        if name in _KEYWORDS and (literal := _leading_literal(message)):
            flags = shlex.join(words_of({name: ast.literal_eval(literal)}))
            done, message = done + before.removesuffix(name) + flags, message.removeprefix(literal)
        else:
            done += f"{before}="
    return done + message


def _leading_literal(text: str) -> str:
    """The fewest words at the start of a line that are a Python literal, or nothing."""
    for words in accumulate(text.partition("\n")[0].split(" "), "{} {}".format):
        for literal in (words.rstrip(".,;:)"), words.rstrip(".,;:"), words):
            with suppress(SyntaxError, TypeError, ValueError):
                ast.literal_eval(literal)
                return literal
    return ""
