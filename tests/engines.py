"""Lends OpenDSS contexts again and again. A new one costs several times a small feeder's import."""

from contextlib import contextmanager

from vvcd.grid.opendss.engine import new_engine

_spare = []


@contextmanager
def lending():
    """Gives what stands in for `new_engine`. Its contexts may not be used afterwards."""
    lent = []

    def lend():
        lent.append(_spare.pop() if _spare else new_engine())
        return lent[-1]

    try:
        yield lend
    finally:
        for dss in lent:
            if dss._api_util.ctx in dss._ctx_to_dss:  # or it has been closed
                dss("clear")
                dss("set defaultbasefrequency=60")  # which outlives a circuit
                _spare.append(dss)
