"""Print one of the README's code blocks: python .ci/readme.py LANGUAGE NUMBER."""

import re
import sys
import textwrap
from pathlib import Path

readme = (Path(__file__).parents[1] / "README.rst").read_text(encoding="utf-8")
blocks = re.findall(rf"code-block:: {sys.argv[1]}\n\n((?:   .*\n|\n)+)", readme)
print(textwrap.dedent(blocks[int(sys.argv[2])]).strip())
