"""From the README, docs/fitting.md, docs/markets.md, docs/comparing.md and docs/forecasting.md."""

import zoo

market = zoo.example("simulated")
data = market.select(start="2021-01-01", end="2021-02-19")
earlier = data.select(end="2021-02-12")
idata = zoo.fit(zoo.heston(earlier), draws=200, chains=2, random_seed=1)
summary = zoo.summary(idata)
print(zoo.diagnose(idata))
figure = zoo.plots.volatility(idata)

zoo.save(idata, "fit.nc")
idata = zoo.load("fit.nc")
volatility = zoo.analysis.volatility(idata)
puts = zoo.price(idata, {"strike": [95, 100], "days": 30, "type": "put"})
predicted = zoo.predict(idata, data, draws=50)
coverage = zoo.analysis.coverage(predicted)
hedges = zoo.hedge(idata, data, settle=market, draws=50)
ahead = zoo.forecast(idata, horizon=21)
risk = ahead.table[["value_at_risk99", "expected_shortfall99"]]
