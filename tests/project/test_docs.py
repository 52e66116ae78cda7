"""Every example of the manual runs as a reader would run it, and every link leads somewhere."""

import inspect
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import pytest

import jaxcop as jc
from docs.site import figures

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
QUICK = ("README.md", "getting-started.md")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=() if page.name in QUICK else pytest.mark.slow)
        for page in filter(figures.examples, PAGES)
    ],
)
def test_examples_run(page, tmp_path):
    with (
        jax.enable_x64(False),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
    ):
        figures.run(page, tmp_path)
    plt.close("all")
    if page.parent.name == "examples" or page.name == "tutorial.md":
        shown = re.findall(r"images/([\w-]+\.png)", page.read_text(encoding="utf-8"))
        assert sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(r"\]\(([\w./-]+\.\w+)[#)]", page.read_text(encoding="utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    links = [f"({page.relative_to(ROOT).as_posix()})" for page in PAGES[1:]]
    assert [link for link in links if link not in readme] == []


def test_every_public_function_says_what_it_takes_and_returns():
    modules = filter(inspect.ismodule, [jc, *(getattr(jc, name) for name in jc.__all__)])
    values = [getattr(module, name) for module in modules for name in module.__all__]
    functions = [x for x in values if callable(x) and not inspect.isclass(x) and x is not jc.save]
    silent = [f for f in functions if "Args:" not in f.__doc__ or "Returns:" not in f.__doc__]
    assert [function.__name__ for function in silent] == []
