"""The forecasts and predictions beside a fit, which must go when another fit replaces it.

A hidden file lists their digests, so that a user's own file of the same name is never removed.
"""

import json
from contextlib import suppress
from hashlib import sha256
from pathlib import Path

from zoo._files import atomic
from zoo.cli._output import POSTERIOR, fit_file

FILES = {
    "forecast": ("forecast.csv", "forecast.png"),
    "predict": ("predictions.csv", "predictions.png"),
}
_RECORD = ".svzoo-derived.json"


def record_derived(command: str, fit: Path, out: Path | None) -> None:
    """Note the files that a command has written, if they stand beside their fit."""
    posterior = fit_file(fit.expanduser())
    folder = posterior.parent
    if posterior.name == POSTERIOR and (out is None or folder.samefile(out.expanduser())):
        digests = _recorded(folder) | {name: _digest(folder / name) for name in FILES[command]}
        with atomic(folder / _RECORD, overwrite=True) as temporary:
            temporary.write_text(json.dumps(digests))


def derived_files(folder: Path) -> list[str]:
    """The names of those that svzoo wrote from the folder's fit, and that are still as it wrote."""
    recorded = _recorded(folder)
    return [name for name in _present(folder) if recorded.get(name) == _digest(folder / name)]


def refuse_unknown(folder: Path) -> None:
    """Any other file of such a name can neither be removed nor pass for the new fit's."""
    known = derived_files(folder)
    unknown = [name for name in _present(folder) if name not in known]
    if unknown and (folder / POSTERIOR).exists():
        raise FileExistsError(
            f"{folder} holds {', '.join(unknown)}, which would pass for results of the new fit. "
            "--force removes such a file only if svzoo has a record of writing it from the old "
            "fit, and it is unchanged. Move or delete each, or choose another --out."
        )


def remove_derived(folder: Path) -> list[str]:
    """Remove the `derived_files` with their record, and return their names."""
    names = derived_files(folder)
    for name in (*names, _RECORD):
        (folder / name).unlink(missing_ok=True)
    return names


def _present(folder: Path) -> list[str]:
    return [name for names in FILES.values() for name in names if (folder / name).is_file()]


def _recorded(folder: Path) -> dict[str, str]:
    with suppress(OSError, ValueError, TypeError):
        return dict(json.loads((folder / _RECORD).read_text()))
    return {}


def _digest(path: Path) -> str:
    return sha256(path.read_bytes()).hexdigest()
