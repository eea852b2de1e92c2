"""From docs/comparing.md and docs/forecasting.md."""

import zoo

data = zoo.example("simulated").select(end="2021-03")
earlier = data.select(end="2021-02")
models = {"Heston": zoo.heston, "Black-Scholes": zoo.black_scholes}

fits = {name: zoo.fit(model(earlier), random_seed=1) for name, model in models.items()}
table = zoo.compare(fits)
zoo.plots.comparison(table)
coverage = zoo.analysis.coverage(zoo.average(fits, data))

tables = {
    name: zoo.rolling(model, data, window=40, step=12, random_seed=1)
    for name, model in models.items()
}
ranking = zoo.compare_forecasts(tables)
