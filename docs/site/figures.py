"""Run pages of the manual, so that their pictures are drawn again into docs/images.

python docs/site/figures.py docs/tutorial.md docs/examples/*.md
"""

import contextlib
import re
import sys
from pathlib import Path

import matplotlib


def examples(page):
    """The page's blocks of Python."""
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run(page, folder):
    """Run the blocks in order, in one namespace, with `folder` as the working directory."""
    matplotlib.use("Agg")
    names, blocks = {"__name__": "__main__"}, examples(page)
    with contextlib.chdir(folder):
        for number, code in enumerate(blocks, start=1):
            exec(compile(code, f"{page.name}, example {number}", "exec"), names)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name), Path(__file__).resolve().parents[1] / "images")
