"""From docs/data.md and docs/pricing.md."""

import zoo

market = zoo.read_market(prices="index.csv", quotes="options.csv", rates=0.02)
data = market.select("2021-01", "2021-03", every="W-WED")
print(data)

prices = zoo.pricing.heston(
    100, [90, 100, 110], 0.5, v=0.04, kappa=1.5, theta=0.04, sigma=0.5, rho=-0.6
)
vols = zoo.pricing.implied_vol(prices, 100, [90, 100, 110], 0.5)
