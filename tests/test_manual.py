"""Every example in the README, the docs, the docstrings and the notebooks runs."""

import doctest
import importlib
import json
import pkgutil
import re
import shlex
import signal
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import jaxis as jx
from jaxis._batch import cli
from jaxis._batch.arguments import parser

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/*.md"))]
NAMES = [found.name for found in pkgutil.walk_packages(jx.__path__, "jaxis.") if found.name != "jaxis.__main__"]
MODULES = [importlib.import_module(name) for name in NAMES]


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "_use_compilation_cache", lambda: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)
    plt.close("all")


def agrees(comment, output):
    """A number in the comment must be the first one printed, to its digits or within the error of a quick run."""
    number = r"(?<![\w.])\d[\d,]*\.?\d*(?:e[-+]?\d+)?"
    if not (said := re.findall(number, comment)):
        return comment in output
    expected = next((text for text in said if re.search("[.,e]", text)), said[0]).replace(",", "")
    digits = len(expected.partition("e")[0].replace(".", ""))
    found = float(re.search(number, output)[0].replace(",", ""))
    error = re.search(r"± (\S+)", output)
    rounded = float(f"{found:.{digits - 1}e}") == float(expected)
    return (
        rounded
        or abs(found - float(expected)) < (4 * float(error[1]) if error else 0.1 * found) + found / 10**digits * 5
    )


def checking(namespace, code):
    """Its `print` compares what it is given with the comment on the line that calls it."""

    def compare(*values, **_):
        caller = sys._getframe(1)
        line = code.splitlines()[caller.f_lineno - 1] if caller.f_code.co_name == "<module>" else ""
        comment = line.partition("  # ")[2]
        assert not comment or agrees(comment, " ".join(map(str, values))), (comment, values)

    namespace["print"] = compare
    return namespace


def test_a_comment_is_compared_with_the_output():
    assert agrees("within 200 steps: 5.3e-8", "probability 5.26e-08 ± 4e-10") and agrees("()", "()")
    assert not agrees("5.3e-8", "probability 5.96e-08 ± 4e-10") and not agrees("splitting", "learned tilts")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_page(page):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(compile(code, page.name, "exec"), checking(namespace, code))
            if code.startswith("# job.py"):
                Path("job.py").write_text(code)
        for line in re.findall(r"^(?:exec |srun )?jaxis (.*)", code, re.MULTILINE):
            if language == "sh":
                assert cli.main(shlex.split(line)) == 0
            else:  # a script for a cluster
                assert parser().parse_args(shlex.split(line)).checkpoint
    for target, anchor in re.findall(r"\]\(([^)#:]+)#?([^)]*)\)", text):
        assert (page.parent / target).exists()
        headings = re.findall(r"^#+ (.*)", (page.parent / target).read_text("utf-8"), re.MULTILINE) if anchor else [""]
        assert anchor in [heading.lower().replace("'", "").replace(" ", "-") for heading in headings]


@pytest.mark.parametrize(
    "module", [m for m in MODULES if ">>>" in Path(m.__file__).read_text("utf-8")], ids=lambda m: m.__name__
)
@pytest.mark.slow
def test_docstrings(module):
    failed, tried = doctest.testmod(module, extraglobs={"jx": jx, "jax": jax, "jnp": jax.numpy, "np": np})
    assert tried and not failed


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)
@pytest.mark.slowest
def test_notebook(path):
    cells = [cell for cell in json.loads(path.read_text("utf-8"))["cells"] if cell["cell_type"] == "code"]
    namespace = {}
    for cell in cells:
        exec(compile("".join(cell["source"]), path.name, "exec"), namespace)
    assert plt.get_fignums()
    assert any("image/png" in output.get("data", {}) for cell in cells for output in cell["outputs"])


@pytest.mark.parametrize("module", [jx, jx.proposals, jx.batch, jx.plot, jx.regeneration, jx.examples])
def test_every_public_name_is_documented(module):
    manual = "".join(page.read_text("utf-8") for page in PAGES)
    for name in set(module.__all__) - {"__version__"}:
        assert getattr(module, name).__doc__, name
        assert re.search(rf"[`.]{name}\b", manual), name
