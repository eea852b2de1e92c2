"""From docs/markets.md."""

import zoo

earlier = zoo.example("simulated").select(end="2021-02")
idata = zoo.fit(zoo.svj(earlier, preset="market"), draws=200, chains=2, random_seed=1)
print(zoo.diagnose(idata))
zoo.plots.checks(idata)
puts = zoo.price(idata, {"strike": [95, 100], "days": 30, "type": "put"})
