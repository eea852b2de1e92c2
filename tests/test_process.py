"""Importing leaves the garbage collector as the program had it."""

import gc
import weakref

from zoo._process import importing


class Loop:
    def __init__(self):
        self.me = self


def test_garbage_from_before_and_during_an_import_is_still_collected():
    before = weakref.ref(Loop())
    with importing():
        during = weakref.ref(Loop())
        assert not gc.isenabled()
    assert gc.isenabled()
    gc.collect()
    assert (before(), during()) == (None, None)


def test_a_program_s_own_settings_stay():
    gc.freeze()
    try:
        with importing():
            pass
        assert gc.get_freeze_count() > 2000
        gc.disable()
        with importing():
            pass
        assert not gc.isenabled()
    finally:
        gc.unfreeze()
        gc.enable()
