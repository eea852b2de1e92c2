"""Whether a fit's draws will fit in memory."""

import os
from contextlib import suppress
from pathlib import Path

from zoo.data import MarketData

# The sampler's points are held three times over, and the checks copy the path twice.
_PER_DATE, _PER_QUOTE = 6 * 8, 8


def check_memory(data: MarketData, draws: int, tune: int, chains: int) -> None:
    """Refuse at once a fit that would run out of memory, perhaps hours later."""
    each = _PER_DATE * len(data.prices) + _PER_QUOTE * len(data.quotes)
    needed, limit = chains * (draws * each + 16 * tune * len(data.prices)), _limit()
    if needed > 0.8 * limit:
        raise MemoryError(
            f"The draws would take about {needed / 2**30:,.1f} GiB, and this machine has "
            f"{limit / 2**30:,.1f}. Thin the data, as with every='W-WED' or per_expiry=3, or keep "
            f"fewer draws, as with draws={max(int(0.5 * draws * limit / needed), 1)}."
        )


def _limit() -> float:
    """The machine's memory in bytes, or its container's if that is less."""
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    return min(limits)
