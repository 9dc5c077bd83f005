import tomllib

from tests.support import ROOT


def test_an_install_gets_every_package():
    """The tests run on an editable install, which finds even those that are not listed."""
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]
    found = {
        ".".join((top, *module.parent.relative_to(ROOT / folder).parts))
        for top, folder in listed["package-dir"].items()
        for module in (ROOT / folder).rglob("*.py")
    }
    assert found == set(listed["packages"])
