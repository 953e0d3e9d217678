"""Run the manual's code and the demos, and copy the pictures that the manual shows to docs/images.

Name some pages or demos to run only those. benchmarks/run.py draws the performance page's pictures.
The sources with "complex" in their path are run only if they are named, and need a complex build.
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image, ImageOps

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def compact(picture: Path) -> Image.Image:
    """Return a picture with a narrow white margin, and with 256 colours to keep its file small."""
    with Image.open(picture) as image:
        colours = image.convert("RGB")
    content = colours.crop(ImageOps.invert(colours).getbbox())
    return ImageOps.expand(content, 8, "white").quantize()


def draw(source: Path, shown: set[str]) -> None:
    """Run a demo or the code of a page, and keep those of its pictures that are in `shown`."""
    if source.suffix == ".py":
        arguments = [str(source.resolve())]
    else:
        code = "\n".join(re.findall(r"```python\n(.*?)```", source.read_text(), re.DOTALL))
        arguments = ["-c", code if ".png" in code else ""]
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, *arguments], cwd=folder, check=True)
        for picture in Path(folder).rglob("*.png"):
            if picture.name in shown:
                compact(picture).save(ROOT / "docs" / "images" / picture.name)
                print(f"Wrote docs/images/{picture.name}")


if __name__ == "__main__":
    shown = set(re.findall(r"images/(\w+\.png)", "".join(page.read_text() for page in PAGES)))
    real = [page for page in PAGES if page.stem != "complex"] + sorted(ROOT.glob("demos/*.py"))
    for source in [*map(Path, sys.argv[1:])] or real:
        draw(source, shown)
