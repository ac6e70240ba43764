"""Run every benchmark, each in a process of its own so that none inherits another's memory or caches."""

import subprocess
import sys

for name in ("speed", "sliders", "finite_horizon", "hinf_fir"):
    print(f"\n## {name}\n", flush=True)
    subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
