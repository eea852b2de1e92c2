"""The default Heston fit of a year of quotes, and what goes with it, beside the last release."""

import tempfile
from pathlib import Path

from benchmarks.common import market_file
from benchmarks.processes import RELEASE, Tree, both_with_empty_caches

READ = """
import sys, time, warnings, zoo
warnings.simplefilter("ignore")
market = zoo.read_market(quotes=sys.argv[1])
"""
PREDICT = f"""{READ}
idata, began = zoo.load(sys.argv[2]), time.process_time()
zoo.predict(idata, market.select("2018-12", "2019-06"))
print(time.process_time() - began)
"""
# The second model's time, since the first warms the process.
FIRST_DRAW = f"""{READ}
import pymc as pm
for start in ("2018-02", "2018-01"):
    data, began = market.select(start, "2018"), time.process_time()
    pm.sample(1, tune=1, chains=1, model=zoo.heston(data), compute_convergence_checks=False)
print(time.process_time() - began)
"""
BRIEF = "--draws", "10", "--tune", "10", "--chains", "1"


def figures(tree: Tree, quotes: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "zoo.cli", "fit", "heston", "--quotes", quotes, "--end", "2018"]
        command += ["--seed", "1", "--force", "--out", folder]
        cold, warm = tree.run(*command, *BRIEF), tree.run(*command, *BRIEF)
        whole, saved = tree.run(*command), Path(folder, "posterior.nc")
        return {
            "The command, CPU s": whole.cpu,
            "The command, wall s": whole.wall,
            "The saved fit, MB": saved.stat().st_size / 1e6,
            "predict on the next half year, CPU s": float(
                tree.run("-c", PREDICT, quotes, str(saved)).printed
            ),
            "Compiling for the very first fit, CPU s": cold.cpu - warm.cpu,
            "pm.sample to its first draw, CPU s": float(tree.run("-c", FIRST_DRAW, quotes).printed),
        }


def main() -> None:
    if not (quotes := market_file("txo_2018_2019.csv.gz")):
        print("SVZOO_MARKET_DATA is not set, and this needs the TAIEX options.")
        return
    with both_with_empty_caches() as trees:
        now, then = (figures(trees[name], str(quotes.resolve())) for name in ("now", RELEASE))
    print(f"work | now | {RELEASE} | ratio")
    for name in now:
        print(f"{name} | {now[name]:.1f} | {then[name]:.1f} | {now[name] / then[name]:.2f}")
