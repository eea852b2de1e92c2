import shutil
import subprocess
import sys
from pathlib import Path

import custom_ops


def test_editing_a_called_kernel_refreshes_the_caller_s_cache(tmp_path):
    source = Path(custom_ops.__file__).parent
    kernels = (
        shutil.copytree(source, tmp_path / "custom_ops", ignore=lambda *_: ["__pycache__"])
        / "kernels"
    )
    header = "from custom_ops.kernels.compiling import helper, kernel\n"
    (kernels / "outer.py").write_text(
        header + "from custom_ops.kernels.inner import inner\n@kernel\ndef outer(): return inner()"
    )
    for answer in ("1", "22"):
        (kernels / "inner.py").write_text(header + f"@helper\ndef inner(): return {answer}")
        command = [sys.executable, "-c", "from custom_ops.kernels.outer import *; print(outer())"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == answer
