import subprocess
import sys

import pytest

KERNEL = """
from dxcore.compiling import compiled
from middle import inner

@compiled()
def outer(x):
    return inner(x) + 1
"""
MIDDLE = """
from dxcore.compiling import compiled
from constants import FACTOR

@compiled()
def inner(x):
    return FACTOR * x
"""
RUN = "from kernel import outer; import dxcore; print(outer(2), int(not dxcore.has_compiled()))"


@pytest.mark.slow
def test_a_kernel_is_compiled_again_when_another_file_changes_and_only_then(tmp_path):
    def run(**files):
        for name, text in files.items():
            (tmp_path / f"{name}.py").write_text(text)
        return subprocess.check_output(
            [sys.executable, "-Bc", RUN], cwd=tmp_path, text=True
        ).split()

    assert run(kernel=KERNEL, middle=MIDDLE, constants="FACTOR = 3") == ["7", "0"]
    assert run() == ["7", "1"]
    assert run(constants="FACTOR = 4") == ["9", "0"]
    assert run(middle=MIDDLE.replace("* x", "* x * x")) == ["17", "0"]
