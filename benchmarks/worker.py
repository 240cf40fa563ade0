"""One measurement: `python -m benchmarks.worker jobs.fit '{"problem": "county", "size": 120}'` prints it as JSON."""

import contextlib
import importlib
import json
import sys


def main(job: str, arguments: str = "{}") -> None:
    module, function = job.rsplit(".", 1)
    with contextlib.redirect_stdout(sys.stderr):
        result = getattr(importlib.import_module(f"benchmarks.{module}"), function)(**json.loads(arguments))
    print("\n" + json.dumps(result, default=lambda value: value.tolist()))


if __name__ == "__main__":
    main(*sys.argv[1:])
