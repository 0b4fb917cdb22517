"""Turn the scripts in examples/ into pages of the manual.

Building the manual runs no tutorial: `generate` joins each script to the figures and the printed
text that are kept in ``output/``. To renew those, run::

    python doc/tutorials/pages.py        # all, which needs TRIQS
    python doc/tutorials/pages.py 2 5    # some
"""

import argparse
import contextlib
import io
import json
import os
import shutil
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any

import jupytext

HERE = Path(__file__).resolve().parent
OUTPUT = HERE / "output"
SCRIPTS = sorted((HERE.parents[1] / "examples").glob("[0-9]*_*.py"))
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def generate(output_directory: str | os.PathLike[str]) -> None:
    """Write each tutorial's MyST page, with its figures, script and notebook, into a directory."""
    directory = Path(output_directory)
    directory.mkdir(parents=True, exist_ok=True)
    for script in SCRIPTS:
        notebook = _notebook(script)
        (directory / f"{script.stem}.md").write_text(_page(script, notebook), encoding="utf-8")
        jupytext.write(notebook, directory / f"{script.stem}.ipynb")
        for file in [script, *(OUTPUT / script.stem).glob("*.png")]:
            shutil.copy(file, directory)


def renew(script: Path) -> None:
    """Run a tutorial cell by cell, and keep what each cell prints and the figures that it saves."""
    import matplotlib.pyplot as plt
    from PIL import Image

    plt.switch_backend("Agg")
    plt.rcParams["savefig.dpi"] = 130  # a page's width of 7 inches then fills the manual's
    namespace = {"__name__": "__main__", "__file__": str(script)}
    cells = [cell.source for cell in _notebook(script).cells if cell.cell_type == "code"]
    start = Path.cwd()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        try:
            outputs = [_run(source, namespace) for source in cells]
        finally:
            os.chdir(start)
            plt.close("all")
        outputs[0]["printed"] = ""  # the imports, at which TRIQS describes the machine's MPI

        kept = OUTPUT / script.stem
        shutil.rmtree(kept, ignore_errors=True)
        kept.mkdir(parents=True)
        for figure in Path(scratch).glob("*.png"):
            with Image.open(figure) as image:  # the same pixels in a smaller file
                image.convert("RGB").save(kept / figure.name, optimize=True)
        (kept / "cells.json").write_text(json.dumps(outputs, indent=1) + "\n", encoding="utf-8")


def _number(script: Path) -> int:
    return int(script.name.partition("_")[0])


def _notebook(script: Path) -> Any:
    notebook = jupytext.read(script, fmt="py:percent")
    notebook.metadata = {"kernelspec": KERNEL}
    return notebook


def _run(source: str, namespace: dict[str, Any]) -> dict[str, Any]:
    before, printed = set(Path().glob("*.png")), io.StringIO()
    with contextlib.redirect_stdout(printed), warnings.catch_warnings():
        # In its place among the printed lines, and without this machine's paths.
        warnings.showwarning = lambda message, category, *_: print(
            textwrap.fill(f"{category.__name__}: {message}", 88, subsequent_indent="    ")
        )
        exec(source, namespace)
    figures = sorted(file.name for file in set(Path().glob("*.png")) - before)
    return {"printed": printed.getvalue().rstrip(), "figures": figures}


def _page(script: Path, notebook: Any) -> str:
    outputs = json.loads((OUTPUT / script.stem / "cells.json").read_text(encoding="utf-8"))
    if len(outputs) != sum(cell.cell_type == "code" for cell in notebook.cells):
        raise RuntimeError(
            f"the cells of {script.name} no longer match its kept output; "
            f"run `python doc/tutorials/pages.py {_number(script)}`"
        )
    parts = []
    for cell in notebook.cells:
        if cell.cell_type != "code":
            parts.append(cell.source)
            continue
        output = outputs.pop(0)
        parts.append(f"```python\n{cell.source}\n```")
        if output["printed"]:
            parts.append(f"```text\n{output['printed']}\n```")
        parts += [f"![{Path(name).stem.replace('_', ' ')}]({name})" for name in output["figures"]]
    downloads = (
        f"Download this tutorial as a {{download}}`script <{script.name}>` "
        f"or a {{download}}`notebook <{script.stem}.ipynb>`."
    )
    return "\n\n".join([parts[0], downloads, *parts[1:]]) + "\n"


def main() -> None:
    by_number = {str(n): script for n, script in sorted((_number(s), s) for s in SCRIPTS)}
    parser = argparse.ArgumentParser(description="Run tutorials, and renew their kept output.")
    parser.add_argument("numbers", nargs="*", help="the tutorials to run; by default all")
    numbers = parser.parse_args().numbers or list(by_number)
    if unknown := set(numbers) - set(by_number):
        parser.error(f"there is no tutorial {min(unknown)}; choose from {', '.join(by_number)}")
    for number in numbers:
        print(by_number[number].name, flush=True)
        renew(by_number[number])


if __name__ == "__main__":
    main()
