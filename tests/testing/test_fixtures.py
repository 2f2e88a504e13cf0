import os
import subprocess
import sys
import zipfile

from tests.support.pages import ROOT, blocks


def run_pytest(folder, source, *arguments, **environment):
    (folder / "test_it.py").write_text(source)
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:hypothesispytest", "-p", "no:xdist", *arguments]
    environment = {**os.environ, **environment}
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True, timeout=120).stdout


def test_the_manual_s_examples_pass_in_a_project_with_no_conftest(tmp_path):
    killer = "def test_kill(pyxams_broker):\n    pyxams_broker.kill()\n"
    assert "3 passed" in run_pytest(tmp_path, "\n".join([killer, *blocks("docs/how-to/testing.md")]))


NARROWED = """
import pytest

def test_skipped():
    pytest.skip("no server")

@pytest.mark.targets("classic6-stomp", "artemis-openwire")
def test_narrowed(openwire_target):
    pass
"""


def test_in_ci_a_skip_fails_and_the_targets_marker_skips_nothing(tmp_path):
    options = ["-p", "tests.conftest", "--deselect", "test_it.py::test_narrowed[artemis-openwire]"]
    output = run_pytest(tmp_path, NARROWED, *options, CI="true", PYTHONPATH=str(ROOT))
    assert "a skip is a failure in CI: Skipped: no server" in output
    assert "1 failed, 1 deselected in" in output


def test_a_wheel_carries_every_broker_file(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    names = zipfile.ZipFile(next(tmp_path.glob("*.whl"))).namelist()
    shipped = {name.removeprefix("pyxams/testing/shipped/") for name in names if "/shipped/" in name}
    assert shipped == {file.name for file in (ROOT / "broker").iterdir()}
