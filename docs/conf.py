"""The site: the README, the guides, the notebooks with their stored output, and a reference from the docstrings.

It is built from the root of the checkout, so that a link means the same there as in the repository. See scripts/site.
"""

import re
import shutil

import jaxis

project = "jaxis"
release = jaxis.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "docs/*.md", "docs/*.rst", "notebooks/*.ipynb"]
html_theme = "furo"
html_show_copyright = False

myst_heading_anchors = 3
nb_execution_mode = "off"  # the tests run the notebooks

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
python_maximum_signature_line_length = 150
autodoc_preserve_defaults = True
napoleon_custom_sections = [("Fields", "params_style")]

CONTENTS = """
```{{toctree}}
:hidden:
:glob:
:caption: {caption}

{pages}
```
"""


def add_contents(app, name, source):
    """The sidebar lists the guides in the order of the README's table."""
    if name != root_doc:
        return
    guides = re.findall(r"\]\((docs/[\w-]+|CONTRIBUTING)\.md", source[0].rpartition("## Documentation")[2])
    guides += sorted(page for page in app.env.found_docs if page.startswith("docs/") and page != "docs/reference")
    parts = {"Guides": dict.fromkeys(guides), "Notebooks": ["notebooks/*"], "Reference": ["docs/reference"]}
    source[0] = source[0].replace("](notebooks)", "](notebooks/1_first_estimate.ipynb)")
    source[0] += "".join(CONTENTS.format(caption=title, pages="\n".join(pages)) for title, pages in parts.items())


def escape_formulas(_app, _what, _name, _object, _options, lines):
    """In a docstring's prose, |x|, θ* and X_ are mathematics and not markup."""
    in_example = False
    for k, line in enumerate(lines):
        in_example = line.lstrip().startswith(">>>") or (in_example and bool(line))
        if line == "Attributes:":  # Napoleon's own section would read "a, b: text" as the type a of b
            lines[k] = "Fields:"
        elif not in_example:
            lines[k] = re.sub(r"`[^`]*`|[|*]|_\b", lambda m: m[0] if m[0][0] == "`" else "\\" + m[0], line)


def constructor_signature(_app, what, _name, cls, _options, _signature, _result):
    """That of `__init__`: models and events share a `__new__` that takes anything."""
    from sphinx.util.inspect import signature, stringify_signature

    if what == "class" and "__init__" in vars(cls) and cls is not jaxis.Estimate:  # only jaxis makes that
        return stringify_signature(signature(cls.__init__, bound_method=True), show_annotation=False), None
    return ("", None) if what == "class" and not issubclass(cls, tuple) else None


def add_index(app, error):
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", escape_formulas, priority=400)
    app.connect("autodoc-process-signature", constructor_signature)
    app.connect("build-finished", add_index)
