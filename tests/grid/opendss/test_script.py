import os
from pathlib import Path

import pytest

from tests.grid.reference import BASES, SMALL, written
from vvcd.errors import InputError
from vvcd.grid.opendss import script
from vvcd.grid.opendss.script import open_circuit


def load_kw(path):
    return {load.Name(): load.kW() for load in open_circuit(path).Loads}


def test_reading_leaves_no_file_and_stays_in_its_folder(tmp_path, monkeypatch):
    folder = tmp_path / "my feeders"
    reports = f"""
        Show Voltages LN Nodes
        sh taps
        Export Voltages "{tmp_path}/volts.csv"
        exp powers
        Plot Profile
        Save Circuit dir="{tmp_path}/saved"
        Visualize powers line.l1
        Dump line.l1 debug
        FileEdit @lastexportfile
        DOScmd touch "{tmp_path}/ran"
        Distribute kw=100
        Summary
        New EnergyMeter.m line.l1 1
        New LoadShape.s npts=2 mult=[1 2] action=dblsave
        New Generator.g bus1=b kv=12.47 kw=1 debugtrace=yes
        Set DataPath="{folder}" demand=true DIVerbose=yes overloadreport=yes recorder=yes
        Set tracecontrol=yes log=yes querylog=yes
        ? line.l1.length
        Solve mode=yearly number=8760
        Edit EnergyMeter.m action=zonedump
        CloseDI
        Solve mode=harmonics
    """
    written(folder, reports, "reports.dss")
    path = written(folder, f"{SMALL}{BASES}Solve\nRedirect reports.dss")
    monkeypatch.chdir(tmp_path)
    before = set(tmp_path.rglob("*"))
    dss = open_circuit(path)
    dss("set mode=duty number=2\nsolve")
    assert dss.Solution.Converged()
    assert set(tmp_path.rglob("*")) == before
    assert Path.cwd() == tmp_path


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
def test_a_read_only_folder_is_read(tmp_path):
    path = written(tmp_path / "locked", f"{SMALL}{BASES}Solve\nShow Taps")
    path.parent.chmod(0o555)
    try:
        assert load_kw(path) == {"a": 400, "b": 900}
    finally:
        path.parent.chmod(0o755)


@pytest.mark.parametrize(
    "line",
    [
        r'Redirect "..\PARTS and bits\More.DSS"',
        r"redirect (..\parts AND bits\more.dss) ! a comment",
        r"Compile [C:\Users\Ann\Parts and bits\more.dss]",
        r"redir file='..\Parts and bits\more'",
        'cd "../parts and bits"\nRedirect more.dss',
        'Set DataPath="D:\\absent"\nRedirect "../Parts and bits/more.dss"',
        'var @part="../Parts and bits/more.dss"\nRedirect @part',
    ],
)
def test_paths_are_found_as_on_windows(tmp_path, line):
    written(tmp_path, "Load.a.kw=7", "Parts and bits/more.dss")
    if "C:" in line:
        written(tmp_path, "Load.a.kw=7", "main/Parts and bits/more.dss")
    assert load_kw(written(tmp_path, SMALL + line, "main/feeder.dss"))["a"] == 7


def test_compile_stays_in_the_folder_and_redirect_returns(tmp_path):
    written(tmp_path, SMALL, "sub/base.dss")
    written(tmp_path, "Load.a.kw=1", "sub/edit.dss")
    written(tmp_path, "Load.a.kw=2", "edit.dss")
    for command, kw in (("Compile", 1), ("Redirect", 2)):
        assert load_kw(written(tmp_path, f"{command} sub/base.dss\nRedirect edit.dss"))["a"] == kw


@pytest.mark.parametrize(
    "source",
    [
        r"mult=(file=DATA\Shape.csv)",
        r"mult=[File = 'data\shape.csv', col=1]",
        r'mult="file=data\shape.csv"',
        r"csvfile=data\SHAPE.csv",
    ],
)
def test_data_files_are_found_too(tmp_path, source):
    written(tmp_path, "0.25\n0.5\n", "a folder/Data/shape.CSV")
    text = f"{SMALL}New LoadShape.s npts=2 {source}\nBusCoords absent.csv"
    dss = open_circuit(written(tmp_path / "a folder", text))
    dss.LoadShape.Name("s")
    assert list(dss.LoadShape.PMult()) == [0.25, 0.5]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_any_encoding_and_comment_is_read(tmp_path, encoding):
    text = f"""{SMALL}! Straße
        /* Load.a.kw=1
        Redirect absent.dss
        */
        // Load.a.kw=2
        Edit Load.b ! kw=3 file=absent.csv
        ~kw=4 // kw=5
        \x1a"""
    path = tmp_path / "feeder.dss"
    path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_kw(path) == {"a": 400, "b": 4}


def test_a_second_definition_edits_the_first(tmp_path):
    assert load_kw(written(tmp_path, f"{SMALL}New Load.b kw=5\n~ pf=1")) == {"a": 400, "b": 5}


def test_a_time_series_is_left_out_but_the_load_multiplier_is_kept(tmp_path):
    text = f"{SMALL}{BASES}Set mode=daily stepsize=1m controlmode=time loadmult=0.5\nSolve hour=9"
    solution = open_circuit(written(tmp_path, text)).Solution
    assert (solution.Mode(), solution.ControlMode(), solution.DblHour()) == (0, 0, 0)
    assert solution.LoadMult() == 0.5


@pytest.mark.parametrize("early_bases", ["", BASES])
def test_missing_voltage_bases_are_filled_in(tmp_path, early_bases):
    text = f"""{SMALL}{early_bases}
        New Transformer.t buses=[b c] kvs=[12.47 0.48]
        New Transformer.u phases=1 windings=3 buses=[b.1 d.1.0 d.0.2] kvs=[7.2 0.12 0.12]"""
    dss = open_circuit(written(tmp_path, text))
    for bus, kv in {"s": 7.2, "b": 7.2, "c": 0.277, "d": 0.12}.items():
        dss.Circuit.SetActiveBus(bus)
        assert dss.Bus.kVBase() == pytest.approx(kv, rel=2e-3)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("New Line.x bus1=a lenght=2", r'part.dss:2: Unknown parameter "lenght"'),
        ("New Line.x linecode=absent", r"part.dss:2: .*absent"),
        ("New RegControl.r transformer=none", r"part.dss:2: RegControl.*Transformer"),
        ("Slove", r'part.dss:2: unknown command "slove". Did you mean "solve"'),
        ("Redirect absent.dss", r'part.dss:2: cannot find "absent.dss"'),
        ("Redirect", r"part.dss:2: cannot find"),
        ("Redirect FEEDER.dss", r"part.dss:2: feeder.dss redirects back to itself"),
        ("New XYCurve.s csvfile=absent.csv", r'part.dss:2: cannot find "absent.csv"'),
        ("New Generator.g model=6 UserModel=a.dll", r"part.dss:2: generator.g: .* user-written"),
        ("Clear", r'feeder.dss: it has no "New Circuit"'),
    ],
)
def test_a_mistake_is_named_with_its_place(tmp_path, line, message):
    written(tmp_path, f"! one line\n{line}", "part.dss")
    with pytest.raises(InputError, match=message):
        open_circuit(written(tmp_path, f"{SMALL}Redirect part.dss"))


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [
        ("MAX_NODES", 8, "9 nodes; the limit is 8"),
        ("MAX_ELEMENTS", 4, "5 elements; the limit is 4"),
        ("MAX_FILES", 2, "2 files in all"),
        ("MAX_MB", 1, "limit of 1 MB"),
    ],
)
def test_the_limits_are_kept(tmp_path, monkeypatch, limit, value, message):
    written(tmp_path, "!" * 600_000, "part.dss")
    path = written(tmp_path, SMALL + "Redirect part.dss\n" * 2 + BASES)
    monkeypatch.setattr(script, limit, value)
    with pytest.raises(InputError, match=message):
        open_circuit(path)
