"""Priors as the command line writes them. The text is parsed, and never run."""

import ast
from collections.abc import Iterable

from zoo.equations import Prior


def parse_priors(texts: Iterable[str]) -> dict[str, Prior]:
    """From texts such as "kappa=LogNormal(mu=1, sigma=0.5)"."""
    priors = {}
    for text in texts:
        name, _, written = (part.strip() for part in text.partition("="))
        if name in priors:
            raise ValueError(f"--prior gives {name} twice")
        priors[name] = _prior(written, text)
    return priors


def _prior(written: str, text: str) -> Prior:
    problem = (
        f'Write --prior as "kappa=LogNormal(mu=1, sigma=0.5)", with named numbers, not {text!r}'
    )
    try:
        call = ast.parse(written, mode="eval").body
        if not (isinstance(call, ast.Call) and isinstance(call.func, ast.Name)) or call.args:
            raise ValueError(problem)
        arguments = {str(each.arg): ast.literal_eval(each.value) for each in call.keywords}
    except (SyntaxError, ValueError, TypeError, RecursionError):
        raise ValueError(problem) from None
    try:
        return Prior(call.func.id, **arguments)
    except TypeError as error:
        raise ValueError(f"In --prior {text!r}: {error}") from None
