import gc
import weakref

from vvcd.grid.opendss.engine import close_engine, new_engine


def test_a_closed_engine_is_freed():
    dss = new_engine()
    dss("new circuit.any")
    context = weakref.ref(dss._api_util.ctx)
    close_engine(dss)
    del dss
    gc.collect()
    assert context() is None
