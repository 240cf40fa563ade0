"""Put saved results into the manual: `python -m benchmarks.publish` draws the plots and rewrites the marked tables."""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path

from benchmarks import plots, tables
from benchmarks.sheet import ROOT

_MARKED = re.compile(r"(<!-- benchmark: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _setting(result: dict) -> str:
    hardware = result["hardware"]
    limits = "".join(f", {name}={value}" for name, value in hardware["thread_limits"].items())
    machine = f"{hardware['processor']}, {hardware['cores']} cores, {hardware['memory_gb']} GB, {hardware['system']}"
    return f"{machine}{limits}. {', '.join(f'{name} {version}' for name, version in result['versions'].items())}."


def _settings(results: dict[str, dict]) -> str:
    """One paragraph, or one for each setting if the sections were not all measured alike."""
    sections: dict[str, list[str]] = {}
    for name, result in results.items():
        sections.setdefault(_setting(result), []).append(name)
    if len(sections) == 1:
        return next(iter(sections))
    return "\n\n".join(f"For {', '.join(names)}: {setting}" for setting, names in sections.items())


def publish(folder: Path, docs: Path) -> None:
    page = docs / "benchmarks.md"
    text = page.read_text(encoding="utf-8")
    paths = [folder / f"{match[2]}.json" for match in _MARKED.finditer(text)]
    results = {path.stem: json.loads(path.read_text()) for path in paths if path.exists()}
    if not results:
        raise SystemExit(f"{folder} holds no results. Run `python -m benchmarks` first.")
    if docs.resolve() == ROOT / "docs" and any(result["quick"] for result in results.values()):
        raise SystemExit("Results at the quick sizes do not belong in the manual. Give another folder with --docs.")
    blocks = {name: tables.section(result) for name, result in results.items()}
    blocks["setting"] = _settings(results)
    if targets := [target for result in results.values() for target in result["targets"]]:
        blocks["targets"] = tables.targets(targets)
    (docs / "images").mkdir(exist_ok=True)
    for name, draw, caption in (
        ("speed", plots.speed, "Seconds taken by tablecombine and each peer"),
        ("growth", plots.growth, "Each kernel's time and limit against the number of cells"),
    ):
        if figure := draw(results):
            figure.savefig(docs / "images" / f"benchmark-{name}.png", dpi=130)
            blocks[name] = f"![{caption}](images/benchmark-{name}.png)"
    text = _MARKED.sub(lambda match: f"{match[1]}\n{blocks.get(match[2], 'Not measured.')}\n\n{match[3]}", text)
    page.write_text(text, encoding="utf-8")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.publish", description=__doc__)
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks" / "results", metavar="DIR")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", metavar="DIR", help="the folder of benchmarks.md")
    args = parser.parse_args(argv)
    publish(args.results, args.docs)


if __name__ == "__main__":
    main()
