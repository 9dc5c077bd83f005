import re

import pytest
from typer.main import get_command
from typer.testing import CliRunner

from vvcd.cli.main import app as vvcd
from vvcd_sim.cli import app as vvcd_sim


@pytest.mark.parametrize("app", [vvcd, vvcd_sim])
def test_no_option_shows_a_python_type_or_doubled_brackets(app):
    for words in ([], *([name] for name in get_command(app).commands)):
        text = CliRunner().invoke(app, [*words, "--help"]).output
        assert "--help" in text and "<bool>" not in text
        assert not re.search(r"\[\[|<(int|float)", text)
