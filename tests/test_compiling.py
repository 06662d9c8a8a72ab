"""A cached kernel is replaced when anything built into it changes, and only then."""

import os
import shutil
import subprocess
import sys

import pytest

from slfpca_bayes import compiling

FILES = {
    "__init__": "",
    "plain": "OFFSET = 1\n",
    "inner": """
from slfpca_bayes.compiling import helper
from slfpca_bayes.plain import OFFSET

@helper
def scaled(x):
    return 10 * x + OFFSET
""",
    "outer": """
from slfpca_bayes import inner
from slfpca_bayes.compiling import compiled

@compiled
def kernel(x):
    return inner.scaled(x)
""",
}
RUN = "from slfpca_bayes.outer import kernel; print(kernel(2), len(kernel.stats.cache_hits))"


@pytest.mark.slow
def test_a_kernel_follows_its_helpers_and_constants_and_nothing_else(tmp_path):
    package = tmp_path / "slfpca_bayes"
    package.mkdir()
    shutil.copy(compiling.__file__, package)

    def result_and_cache_hits(**files):
        for name, text in files.items():
            (package / f"{name}.py").write_text(text)
        environment = os.environ | {"PYTHONPATH": str(tmp_path)}
        printed = subprocess.check_output([sys.executable, "-Bc", RUN], cwd=tmp_path, env=environment)
        return [*map(int, printed.split())]

    assert result_and_cache_hits(**FILES) == [21, 0]
    assert result_and_cache_hits(plain="OFFSET = 1\nUNUSED = 2\n") == [21, 1]
    assert result_and_cache_hits(inner=FILES["inner"].replace("10", "20")) == [41, 0]
    assert result_and_cache_hits(plain="OFFSET = 5\n") == [45, 0]
