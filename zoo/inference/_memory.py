"""Whether a fit's draws will fit in memory."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from zoo.data import MarketData

# The sampler's points are held three times over, and the checks copy the path twice.
_PER_DATE, _PER_QUOTE = 6 * 8, 4


def check_memory(data: MarketData, draws: int, tune: int, chains: int) -> None:
    """Refuse at once a fit that would run out of memory, perhaps hours later."""
    each = _PER_DATE * len(data.prices) + _PER_QUOTE * len(data.quotes)
    needed, limit = chains * (draws * each + 16 * tune * len(data.prices)), _limit()
    if needed > 0.8 * limit:
        raise MemoryError(
            f"The draws would take about {needed / 2**30:,.1f} GiB, and this process may use "
            f"{limit / 2**30:,.1f}. Thin the data, as with every='W-WED' or per_expiry=3, or keep "
            f"fewer draws, as with draws={max(int(0.5 * draws * limit / needed), 1)}."
        )


def _limit(root: Path = Path("/")) -> float:
    """The machine's memory in bytes, or that of the container or batch job if it is less."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource  # Windows has none

        # Some schedulers limit the address space instead. No limit reads as -1.
        limits += [x for x in resource.getrlimit(resource.RLIMIT_AS) if x > 0]
    for file in _limit_files(root):
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files(root: Path) -> Iterator[Path]:
    """Those of this process's control group and of all above it, in both versions of cgroups."""
    groups: dict[str, str] = {}
    with suppress(OSError, ValueError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), group.lstrip("/"))
    for controller, name in {"": "memory.max", "memory": "memory.limit_in_bytes"}.items():
        own = Path(groups.get(controller, ""))
        for folder in (own, *own.parents):
            yield root / "sys/fs/cgroup" / controller / folder / name
