"""Put saved results into the manual: `python -m benchmarks.publish` draws the plots and rewrites the marked tables."""

import argparse
import json
import re
from collections.abc import Sequence
from pathlib import Path

from benchmarks import plots, tables
from benchmarks.sheet import ROOT

_MARKED = re.compile(r"(<!-- benchmark: ([\w -]+) -->\n).*?(<!-- end -->)", re.DOTALL)


def _setting(result: dict) -> list[str]:
    hardware = result["hardware"]
    machine = f"{hardware['processor']}, {hardware['cores']} cores, {hardware['memory_gb']} GB, {hardware['system']}"
    limits = [f"{name}={value}" for name, value in hardware["thread_limits"].items()]
    return [machine, *limits, *(f"{name} {version}" for name, version in result["versions"].items())]


def _settings(results: dict[str, dict]) -> str:
    """What all sections were measured with, and then what only some were."""
    settings = {name: _setting(result) for name, result in results.items()}
    common = [part for part in next(iter(settings.values())) if all(part in own for own in settings.values())]
    sections: dict[str, list[str]] = {}
    for name, own in settings.items():
        sections.setdefault(", ".join(part for part in own if part not in common), []).append(f"`{name}`")
    others = [f"For {', '.join(names)}: {rest}." for rest, names in sections.items() if rest]
    return " ".join([f"{', '.join(common)}.", *others])


def _table(names: Sequence[str], results: dict[str, dict]) -> str:
    """The rows of one section or several."""
    found = [results[name] for name in names if name in results]
    return tables.section({key: [each for result in found for each in result[key]] for key in ("rows", "failures")})


def publish(folder: Path, docs: Path) -> None:
    page = docs / "benchmarks.md"
    text = page.read_text(encoding="utf-8")
    results = {path.stem: json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))}
    if not results:
        raise SystemExit(f"{folder} holds no results. Run `python -m benchmarks` first.")
    if docs.resolve() == ROOT / "docs" and any(result["quick"] for result in results.values()):
        raise SystemExit("Results at the quick sizes do not belong in the manual. Give another folder with --docs.")
    blocks = {match[2]: _table(match[2].split(), results) for match in _MARKED.finditer(text)}
    blocks["setting"] = _settings(results)
    (docs / "images").mkdir(exist_ok=True)
    for name, draw, caption in (
        ("size", plots.size, "The national study's time and memory against its number of cells"),
        ("growth", plots.growth, "Each kernel's time and limit against the number of cells"),
    ):
        if figure := draw(results):
            figure.savefig(docs / "images" / f"benchmark-{name}.png", dpi=130)
            blocks[name] = f"![{caption}](images/benchmark-{name}.png)"
    text = _MARKED.sub(lambda match: f"{match[1]}{blocks[match[2]]}\n{match[3]}", text)
    page.write_text(text, encoding="utf-8")


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.publish", description=__doc__)
    parser.add_argument("--results", type=Path, default=ROOT / "benchmarks" / "results", metavar="DIR")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", metavar="DIR", help="the folder of benchmarks.md")
    args = parser.parse_args(argv)
    publish(args.results, args.docs)


if __name__ == "__main__":
    main()
