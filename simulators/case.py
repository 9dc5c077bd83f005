"""The built-in case: the feeder of Shi and Baran's paper."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from vvcd.cli.init import DEFAULT_PORT, write_site
from vvcd.site import Service, Site, load_site

FEEDER = Path(__file__).parent / "ieee34" / "feeder.dss"


@contextmanager
def built_in_site(base_port: int = DEFAULT_PORT) -> Iterator[Site]:
    """Its file, journal and socket last only as long as the context."""
    with TemporaryDirectory(prefix="vvcd-case-") as folder:
        site = load_site(write_site(FEEDER, Path(folder) / "ieee34", base_port))
        yield site.model_copy(update={"service": Service(state_dir=folder, run_dir=folder)})
