"""Call MODULE.FUNCTION with the arguments in a JSON object, and print its result as JSON."""

import importlib
import json
import sys

module, function = sys.argv[1].split(".")
trial = getattr(importlib.import_module(f"benchmarks.trials.{module}"), function)
print(json.dumps(trial(**json.loads(sys.argv[2]))))
